"""Generated streams with known truth, and the FDR and power measured on them."""
