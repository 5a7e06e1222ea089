"""Models, which turn settings into a Plan, and the files that describe them."""
