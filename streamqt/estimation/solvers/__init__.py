"""Solvers for the positive estimate."""
