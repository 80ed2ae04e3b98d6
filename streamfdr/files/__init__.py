"""Files of p-values, read as the records of a topic."""
