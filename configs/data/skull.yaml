# The base of a skull, with texture and two fillings.
defaults:
  - /shared/simulated@_here_
  - /shared/medical@scanner
  - _self_
  - override /noise@_global_.noise: high_dose

name: skull
source: phantom
phantom: skull
metal: iron   # any material, or none
grid: {shape: [256, 256], spacing: 0.9}
