# Conjugate gradients for least squares, with no prior.
name: cgls
class: CGLS
iterations: 30
tol: 1.0e-4
