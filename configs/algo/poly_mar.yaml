# Metal, with its hardening estimated from the scan.
defaults:
  - /shared/pdhg@_here_
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: poly_mar
class: PolyMAR
iterations: 200
tol: 1.0e-4
balance: 3.0
distrust: 0.4   # raise it if streaks remain, lower it if detail beside the metal is lost
metal:
  class: MetalMasks
  threshold: null   # in 1/mm; by default it follows the scan
