"""Records to events. Nothing here depends on earlier records.

`strict` decodes clean records in bulk and turns down all others. `lenient` reads those one at
a time, and alone says why a record is unusable. Where both take a record, they agree.
"""
