"""What an operator does to a deployment: check, audit, explain, and repair its state."""
