"""One run: its solve, its folder and what it reports."""
