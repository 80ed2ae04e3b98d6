"""Rules that give each test its threshold before its value is seen."""
