"""The partition step: decoded events in, structured results out, with no I/O and no clock."""
