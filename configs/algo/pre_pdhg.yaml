# Metal: the preconditioned primal-dual method of Wang et al.
defaults:
  - /shared/metal@metal
  - _self_
  - override /regularizer@_global_.regularizer: aitv

name: pre_pdhg
class: PrePDHG
iterations: 1000
tol: 2.0e-5
lower: 0.0
upper: null
gamma: null       # λγ; by default from the operator's norm
dual_step: null   # λβ
