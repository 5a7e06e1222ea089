"""Master equations of any system, solved for the Heisenberg operators of a record."""
