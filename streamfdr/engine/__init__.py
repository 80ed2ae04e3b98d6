"""The pure partition step: records in, a checkpoint out, and no I/O."""
