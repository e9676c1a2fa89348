# Metal: TV, without the rays through metal.
defaults:
  - /shared/pdhg@_here_
  - /shared/finding@metal
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: tv_mar
class: TVMAR
iterations: 300
margin: 1   # bins by which the trace is widened
