"""The terminal monitor and the browser dashboard, which follow a running service."""
