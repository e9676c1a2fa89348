# Metal, with its hardening estimated from the scan.
defaults:
  - /shared/pdhg@_here_
  - /shared/finding@metal
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: poly_mar
class: PolyMAR
iterations: 100
tol: 1.5e-3
balance: 12.0
inner_steps: 5
sinogram_steps: 3
view_step: null # the iterations use every so many views; by default about 200 in a turn
texture: 0.8    # 0 is smooth, and 1 has all the texture and noise of FBP
distrust: 0.25  # raise it if streaks remain, lower it if detail beside the metal is lost
