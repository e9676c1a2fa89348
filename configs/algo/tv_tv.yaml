# Metal: TV on the image and on the inpainted sinogram.
defaults:
  - /shared/pdhg@_here_
  - /shared/finding@metal
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: tv_tv
class: TVTV
iterations: 300
margin: 1   # bins by which the trace is widened
sinogram_prior: {class: TV, weight: null, strength: 0.03}
