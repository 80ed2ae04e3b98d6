"""Implementations of the worker's ports on Kafka, Redis and memory, and its HTTP endpoints."""
