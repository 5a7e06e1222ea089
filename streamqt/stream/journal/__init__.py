"""A record of an engine's input, from which it can be resumed or replayed."""
