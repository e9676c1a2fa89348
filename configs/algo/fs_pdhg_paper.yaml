# FS-PDHG as published: Algorithm 2 of Wang et al.
defaults:
  - /shared/metal@metal
  - _self_
  - override /regularizer@_global_.regularizer: aitv_paper
name: fs_pdhg_paper
class: published.FSPDHG
iterations: 2000
tol: 9.0e-5
metal: {method: threshold}
rho: 0.003
sigma_1: 0.001
sigma_2: 300.0
beta: 50.0
tau: 0.01
eta: 1.0e-4
floor: 1.0    # the least y in W = 1 / √y
upper: null   # c, in 1/mm
