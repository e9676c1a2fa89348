# Low dose: the preconditioned fixed-point proximity scheme, with fractional-order TV.
defaults:
  - _self_
  - override /regularizer@_global_.regularizer: tfv

name: tfv
class: FixedPointProximity
iterations: 500
tol: 1.0e-4
lower: 0.0
upper: null
steps: fast         # or the paper's: printed (its experiments) or proven (its condition)
relaxation: null    # λ
primal_step: null   # λ Q⁻¹
dual_step: null     # P⁻¹ / λ
