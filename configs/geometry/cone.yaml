# A point source and a flat panel, on a circle or a helix.
defaults:
  - /shared/orbit@_here_
  - /shared/source@_here_
  - /shared/rows@_here_
  - _self_

kind: cone
