"""P-values, effects and intervals, made from the totals of an experiment's arms."""
