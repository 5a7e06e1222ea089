"""The messages, and the clients that exchange them with a service."""
