# A point source and a detector with rows, on a circle or a helix.
defaults:
  - /shared/orbit@_here_
  - /shared/source@_here_
  - /shared/rows@_here_
  - _self_

kind: cone
curved: false  # the rows lie on a cylinder around the source
