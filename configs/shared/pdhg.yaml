# The keys of PDHG. Steps that are null follow from the problem.
iterations: 500
tol: 2.0e-4
lower: 0.0
upper: null
balance: 1.0
precondition: true
inner_steps: 3
extrapolate: true
multiplier_step: null   # ρ
primal_step: null       # σ₁
sinogram_step: null     # σ₂
dual_step: null         # β
