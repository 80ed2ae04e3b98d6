"""The JSON format.

`fast` decodes regular records in bulk, and declines all others. `general` reads those one at a
time, and is the only one to say why a record is unusable. They agree on any record that both take.
"""
