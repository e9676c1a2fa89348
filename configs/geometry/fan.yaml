# A point source and one line of bins.
defaults:
  - /shared/orbit@_here_
  - /shared/source@_here_
  - _self_

kind: fan
curved: null   # the detector is an arc around the source
