"""The worker's ports filled in: Kafka, Redis, Prometheus, and embedded stand-ins."""
