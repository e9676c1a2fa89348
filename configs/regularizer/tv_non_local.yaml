# TV and non-local means, for sqs.
defaults:
  - smooth_tv@tv
  - non_local@non_local
  - _self_

name: tv_non_local
class: Sum
strength: 1.0   # multiplies every term
