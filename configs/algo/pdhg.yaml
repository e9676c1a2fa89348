# Regularised least squares, for any regularizer.
defaults:
  - /shared/pdhg@_here_
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: pdhg
class: PDHG
