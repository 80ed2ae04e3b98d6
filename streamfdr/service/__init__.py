"""Starts workers: on real servers, or with the demo's set-up."""
