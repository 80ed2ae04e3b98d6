"""The Protobuf format. Importing its modules needs the extra `protobuf`."""
