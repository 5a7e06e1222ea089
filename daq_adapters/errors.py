"""The errors that the adapters raise on purpose."""


class AdapterError(Exception):
    """Root of every error that a file or an instrument can cause."""
