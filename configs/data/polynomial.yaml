# A piecewise-polynomial test object, from few views.
defaults:
  - /shared/simulated@_here_
  - /shared/few_views@scanner
  - _self_

name: polynomial
source: phantom
phantom: polynomial
energy: 15.0
grid: {shape: [256, 256], spacing: 0.1}
