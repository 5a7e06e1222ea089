"""Messages in, reports out: the part of a service that has no socket, clock or thread."""
