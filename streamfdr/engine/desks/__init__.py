"""A desk takes a partition's events one at a time. There is one for each timing of a rule."""
