# Vials of iodine and gadolinium, seen by a photon-counting detector at a low dose.
defaults:
  - /shared/simulated@_here_
  - _self_
  - override /noise@_global_.noise: poisson

name: spectral
source: phantom
phantom: spectral
kvp: 80
aluminium: 2.0
edges: [20, 28, 33, 37, 43, 50, 55, 63, 80]   # the K-edges are at 33.2 and 50.2 keV
basis: [water, bone, iodine, gadolinium]
grid: {shape: [256, 256], spacing: 0.15}
scanner:
  kind: fan
  angles: 240
  bins: 320
  bin_size: 0.2
  source_to_axis: 150.0
  source_to_detector: 240.0
