"""Online false-discovery-rate control for streams of p-values."""
