"""A running service as seen from control software: `qcodes`, `bluesky` and `lyse`, each imported by name."""
