"""Kafka records to events, and results to Kafka records."""
