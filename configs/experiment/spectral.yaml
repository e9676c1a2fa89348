defaults: [/shared/experiment@_here_, _self_]

title: Priors for spectral CT
scans:
  vials: data=spectral
methods:
  FBP: algo=fbp algo.filter=ramp,hann
  TV: algo=sqs regularizer=tv regularizer.strength=0.7,1,1.4
  non-local: algo=sqs regularizer=non_local
  low rank: algo=sqs regularizer=low_rank
  TV and low rank: algo=sqs regularizer=tv_low_rank
window: wide
