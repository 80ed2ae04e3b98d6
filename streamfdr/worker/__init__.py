"""The order of effects: consume, step, commit, save, recover."""
