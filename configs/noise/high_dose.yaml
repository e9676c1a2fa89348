defaults: [poisson, _self_]

photons: 1.0e+9
