"""The one solver loop, FBP, and one file for each algorithm."""
