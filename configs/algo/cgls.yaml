name: cgls
class: CGLS
iterations: 30
tol: 1.0e-4
