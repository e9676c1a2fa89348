# A cone beam that crosses a plate at a slant. Without the two distances, the rays are parallel.
defaults:
  - /shared/orbit@_here_
  - /shared/source@_here_
  - /shared/rows@_here_
  - _self_

kind: laminography
slant_deg: ???   # between the central ray and the plate
panel: facing    # the source; or level with the plate and turning; or level and fixed
