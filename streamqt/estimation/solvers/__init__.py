"""Solvers for the physical estimate."""
