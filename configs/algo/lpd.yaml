# Learned Primal-Dual, a network to train.
name: lpd
_target_: ctgrad.learning.LearnedPrimalDual
size: auto         # published, or small; auto is small on a CPU
ndim: 2            # a training sets it from the grid
iterations: null   # in place of that size's own
width: null
