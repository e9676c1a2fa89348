# Metal, with its hardening estimated from the scan.
defaults:
  - /shared/pdhg@_here_
  - /shared/finding@metal
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: poly_mar
class: PolyMAR
iterations: 160
tol: 1.0e-4
balance: 30.0
inner_steps: 5
texture: 0.8    # 0 is smooth, and 1 has all the texture and noise of FBP
distrust: 0.4   # raise it if streaks remain, lower it if detail beside the metal is lost
