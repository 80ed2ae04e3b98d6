"""What the formats of a schema registry share: the framing, and the way to a record's schema."""
