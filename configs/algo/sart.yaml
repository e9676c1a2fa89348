# SART, and SIRT with algo.subsets=1.
name: sart
class: SART
iterations: 200
tol: 1.0e-4
subsets: 1        # ordered subsets of the views: an iteration does the work of about this many
relaxation: 1.0   # λ, below 2
lower: 0.0
upper: null
