defaults: [/shared/experiment@_here_, _self_]

title: Blind beam-hardening correction
scans:
  casting: data=casting metric=rse
methods:
  FBP: algo=fbp algo.filter=ramp,hann
  MAC: algo=mac
  CPLS: algo=cpls
columns: [rse, iterations, seconds]
window: wide
