class: PoissonNoise
photons: 1.0e+5   # in a ray through air
electronic: 0.0
