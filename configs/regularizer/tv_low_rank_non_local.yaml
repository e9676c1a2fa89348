# TV, low rank and non-local means, for sqs.
defaults:
  - smooth_tv@tv
  - low_rank@low_rank
  - non_local@non_local
  - _self_

name: tv_low_rank_non_local
class: Sum
strength: 1.0   # multiplies every term
