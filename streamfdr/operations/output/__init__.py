"""Reading back what a policy has written, and comparing it with what its input gives."""
