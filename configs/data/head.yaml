# A head with thick bone in line with two implants.
defaults:
  - /shared/simulated@_here_
  - /shared/medical@scanner
  - _self_
  - override /noise@_global_.noise: high_dose

name: head
source: phantom
phantom: head
metal: iron   # any material, or none
grid: {shape: [256, 256], spacing: 0.9}
