"""One file for each iterative algorithm."""
