# A small trunk in 3D, with two screws in its spine.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: poisson

name: torso
source: phantom
phantom: torso
metal: titanium   # any material, or none
grid: {shape: [96, 96, 96], spacing: 1.3}
scanner:
  kind: cone
  angles: 180
  rows: 128
  bins: 128
  bin_size: 2.0
  source_to_axis: 541.0
  source_to_detector: 949.075
