# Separable quadratic surrogates, for one energy bin or several.
defaults:
  - _self_
  - override /regularizer@_global_.regularizer: tv_low_rank

name: sqs
class: SQS
iterations: 100
tol: 5.0e-4
subsets: null    # by default up to 8, of at least 30 views
momentum: true   # with false and one subset, the cost never rises
lower: 0.0
upper: null
