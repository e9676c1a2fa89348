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
aluminium: 0.27
density: 0.605
precorrect: false
oversample: 2
train: {arc_deg: [30, 90], bound: true}   # the defaults of those keys of a training
grid: {shape: [128, 128], spacing: 0.59329}
# Binned to the grid, as data.binning=4 data.view_step=2 bin the measured scans.
scanner: {kind: fan, angles: 360, bins: 140, bin_size: 0.8, source_to_axis: 410.66, source_to_detector: 553.74}
