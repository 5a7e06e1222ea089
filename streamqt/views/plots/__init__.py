"""Matplotlib figures for a paper."""
