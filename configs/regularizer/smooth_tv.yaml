# Smoothed total variation, for sqs.
name: smooth_tv
class: SmoothTV
weight: null      # λ; by default it follows the noise in each energy bin
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
smoothing: null   # ε
isotropic: true
backward: false   # differences to the pixels before, and not after
