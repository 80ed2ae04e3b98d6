"""The rules, one to a file, and the catalogue that finds them."""
