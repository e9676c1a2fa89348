# Total fractional-order variation, for texture.
name: tfv
class: TFV
order: 1.2        # α, up to 2; 1 is TV
weight: null      # λ; by default it follows the noise in the data
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
isotropic: false
side: left        # left, right or riesz
border: edge      # beyond the image, the edge repeats; or zero
