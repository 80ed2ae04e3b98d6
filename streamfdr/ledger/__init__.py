"""The arithmetic that the rules share. It knows no rule by name."""
