"""P-values made from raw data: an experiment's totals, or a metric's readings."""
