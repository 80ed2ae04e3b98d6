"""A broker and a store in memory, for `demo` and the fault simulation.

The contract tests check that they behave like real Kafka and Redis.
"""
