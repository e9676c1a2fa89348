# TV and low rank, for sqs.
defaults:
  - smooth_tv@tv
  - low_rank@low_rank
  - _self_

name: tv_low_rank
class: Sum
strength: 1.0   # multiplies every term
