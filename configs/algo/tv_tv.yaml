# Metal: TV on the image and on the inpainted sinogram.
defaults:
  - /shared/pdhg@_here_
  - _self_
  - override /regularizer@_global_.regularizer: tv

name: tv_tv
class: TVTV
iterations: 300
margin: 1   # bins by which the trace is widened
sinogram_prior: {class: TV, weight: null, strength: 0.03}
metal:
  class: MetalMasks
  threshold: null   # in 1/mm; by default it follows the scan
