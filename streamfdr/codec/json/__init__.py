"""The JSON format: parsing a record, and encoding answers."""
