"""A log and a store in memory, for `demo` and the fault simulation.

The contract tests hold them to what real Kafka and Redis do.
"""
