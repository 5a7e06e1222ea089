"""Traces from recorded files and digitisers."""
