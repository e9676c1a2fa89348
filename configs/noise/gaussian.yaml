class: GaussianNoise
sigma: 0.01
relative: false   # if true, sigma is a part of the largest line integral
