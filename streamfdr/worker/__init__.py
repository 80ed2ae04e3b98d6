"""The worker: it polls, processes, commits, saves and recovers, through the ports in ports.py."""
