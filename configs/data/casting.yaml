# An iron casting with inclusions and a concave bay. grid.size and geometry.bins go up to 1024.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: high_dose

name: casting
source: phantom
phantom: casting
metal: iron
kvp: 160
aluminium: 2.0
precorrect: false
match_scale: true
grid: {shape: [512, 512], spacing: 0.078125}
scanner: {kind: parallel, angles: 180, bins: 512, bin_size: 0.078125}
