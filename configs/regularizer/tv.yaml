# Total variation.
name: tv
class: TV
weight: null     # λ; by default it follows the noise in the data
strength: 1.0    # multiplies the weight: 2 smooths more, 0.5 less
isotropic: true
