"""Events from a file in, decisions out, with no server."""
