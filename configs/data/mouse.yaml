# The chest of a breathing mouse, from few views.
defaults:
  - /shared/simulated@_here_
  - /shared/few_views@scanner
  - _self_

name: mouse
source: phantom
phantom: mouse
energy: 15.0
grid: {shape: [256, 256], spacing: 0.1}
phase: 0.0   # the part of a breath that has passed; the lungs are full at 0.5
