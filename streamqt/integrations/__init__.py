"""A running service as seen from control software: `qcodes`, `bluesky` and `lyse`, each imported by name."""

from streamqt.integrations.results import NextShot

__all__ = ["NextShot"]
