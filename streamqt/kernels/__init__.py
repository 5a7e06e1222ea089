"""Compiled pieces that take plain arrays and know nothing of plans or estimates."""
