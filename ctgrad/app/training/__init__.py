"""`train=`: a training as a run like any other."""
