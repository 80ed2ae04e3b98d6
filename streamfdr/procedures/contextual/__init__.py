"""Rules that weigh each test, and the learners that work out a weight from its features."""
