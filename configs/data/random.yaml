# Random synthetic bodies. `seed` picks one for a run.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: poisson

name: random
source: random
oversample: 2
grid: {shape: [128, 128], spacing: 2.5}
scanner: {kind: fan, angles: 180, bins: 192, bin_size: 4.4, source_to_axis: 541.0, source_to_detector: 949.075}
