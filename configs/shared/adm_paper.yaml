# Algorithm 1 of Zhang et al. as printed, with the values of their noise-free mouse.
# For their smooth phantom without noise, p is 0.7.
class: published.ADM
iterations: 600
tol: 0.0
mu: 256.0        # the paper has 64 or 32 with noise, and 512 for its smooth phantom
lambda_0: 64.0   # 16 or 32 with noise
lambda_1: 64.0   # likewise
alpha_0: 1.0
alpha_1: 2.0     # 1 for its smooth phantom
tau: 1.3
e: 0.0
unit: null       # the attenuation of u = 1, in 1/mm; by default the peak of FBP
