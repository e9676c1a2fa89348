# Random acrylic discs with holes, in the scanner of the Helsinki Tomography Challenge 2022.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: poisson

name: discs
source: discs
diameter: 70.0
material: acrylic
kvp: 45
# These two give the challenge's solid disc its measured line integrals, and so its hardening.
aluminium: 0.26
density: 0.6
precorrect: false
match_scale: true
oversample: 2
train_arc_deg: [30, 90]   # the default of train.arc_deg
grid: {shape: [128, 128], spacing: 0.59329}
scanner: {kind: fan, angles: 720, bins: 560, bin_size: 0.2, source_to_axis: 410.66, source_to_detector: 553.74}
