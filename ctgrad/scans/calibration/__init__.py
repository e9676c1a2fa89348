"""The geometry, as far as the data shows it."""
