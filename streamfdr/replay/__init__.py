"""Decides the events in a file as a worker would, without Kafka or Redis."""
