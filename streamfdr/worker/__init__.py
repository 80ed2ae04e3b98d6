"""The worker: it polls, processes, commits and saves, through the ports in recovery/ports.py."""
