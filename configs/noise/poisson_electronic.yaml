defaults: [poisson, _self_]

electronic: 10.0   # the standard deviation, in counts
