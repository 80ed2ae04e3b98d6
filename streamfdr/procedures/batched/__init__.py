"""Rules that see many p-values before they decide any."""
