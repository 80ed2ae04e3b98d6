"""How a partition gets from a saved state to its seal, and why it may have to hold instead."""
