"""`carry_from`: beginning an epoch with the open tests, and perhaps the wealth, of the last.

`terms` says what may carry, `lineage` records in the seal where it came from, `state` makes the
new epoch's first state, and `earlier` keeps the tests that stay in an earlier epoch.
"""
