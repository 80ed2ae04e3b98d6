"""Committed answers in SQLite, with one row for each test. `decisions` and `serve` read them."""
