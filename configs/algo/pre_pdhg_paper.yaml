# Pre-PDHG as published: Algorithm 1 of Wang et al.
defaults:
  - /shared/metal@metal
  - _self_
  - override /regularizer@_global_.regularizer: aitv_paper
name: pre_pdhg_paper
class: published.PrePDHG
iterations: 5000
tol: 9.0e-5
metal: {method: threshold}
beta: 5.0
tau: 0.01
eta: 1.0e-4
floor: 1.0    # the least y in W = 1 / √y
upper: null   # c, in 1/mm
