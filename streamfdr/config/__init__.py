"""Reads a config into typed settings, and checks them once at start.

`document` parses the YAML, `load` converts it to the types in `settings`, and `checks` has the
rules that a type cannot express.
"""
