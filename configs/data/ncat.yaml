# Our own NCAT-style thorax, with two rods beside the spine.
defaults:
  - /shared/simulated@_here_
  - /shared/medical@scanner
  - _self_
  - override /noise@_global_.noise: poisson

name: ncat
source: phantom
phantom: thorax
metal: titanium   # any material, or none
grid: {shape: [256, 256], spacing: 1.4}
