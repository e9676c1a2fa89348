"""Noise levels, norms, preconditioners and the start: what automatic values follow from."""
