"""The sockets, threads and clock around an engine."""
