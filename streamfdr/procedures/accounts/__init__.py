"""The accounts of families: one class for each way in which a rule learns results."""
