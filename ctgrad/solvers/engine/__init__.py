"""What all solvers share: the problem, the one loop, and implicit gradients."""
