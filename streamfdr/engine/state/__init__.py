"""A partition's saved state, and the seal that is committed with its offset."""
