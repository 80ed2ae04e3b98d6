"""The Avro format. Importing its modules needs the extra `avro`."""
