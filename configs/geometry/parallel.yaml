# Parallel rays. Several rows are separate slices, unless the detector is turned.
defaults:
  - /shared/orbit@_here_
  - /shared/rows@_here_
  - _self_

kind: parallel
