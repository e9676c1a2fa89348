# Anisotropic less isotropic TV, which keeps more contrast.
name: aitv
class: AITV
alpha: 0.75      # 0 is anisotropic TV
weight: null     # λ; by default it follows the noise in the data
strength: 1.0    # multiplies the weight: 2 smooths more, 0.5 less
smoothing: 0.0   # η
edge_rate: 0.05  # τ / β
