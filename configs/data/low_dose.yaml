# The textured skull in the scanner of Chen, Guo and Lu.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: gaussian

name: low_dose
source: phantom
phantom: skull
metal: none
energy: 70.0
scanner: {kind: parallel, angles: 120, bins: 729, bin_size: 0.45}
grid: {shape: [512, 512], spacing: 0.45}
