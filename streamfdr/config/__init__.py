"""Typed settings, checked once at start."""
