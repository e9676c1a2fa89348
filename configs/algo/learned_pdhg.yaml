# PDHG with a small network, which comes trained.
defaults:
  - _self_
  - override /regularizer@_global_.regularizer: learned

name: learned_pdhg
class: LearnedPDHG
iterations: 12
tol: 0.0
lower: 0.0
upper: null
add_back: false    # true gives faint lesions more contrast, and a little noise
pretrained: true   # false is for training anew
