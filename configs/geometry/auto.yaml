# The kind of beam that the data states.
defaults:
  - /shared/orbit@_here_
  - /shared/source@_here_
  - /shared/rows@_here_
  - _self_

kind: null
curved: null
