# Metal: the reweighted joint spatial-Radon model.
defaults:
  - /shared/pdhg@_here_
  - /shared/finding@metal
  - _self_
  - override /regularizer@_global_.regularizer: framelet

name: jsr
class: JSR
iterations: 300
margin: 1   # bins by which the trace is widened
coupling: 3.0
sinogram_prior: {class: Framelet, spline: haar, weight: null, strength: 0.3}
