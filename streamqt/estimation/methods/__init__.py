"""The physical estimates, one to a file."""
