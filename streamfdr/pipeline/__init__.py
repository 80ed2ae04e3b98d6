"""Takes a partition's records through decoding, deciding and encoding."""
