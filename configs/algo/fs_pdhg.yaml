# Metal: the fully splitting primal-dual method of Wang et al.
defaults:
  - /shared/pdhg@_here_
  - /shared/metal@metal
  - _self_
  - override /regularizer@_global_.regularizer: aitv

name: fs_pdhg
class: FSPDHG
