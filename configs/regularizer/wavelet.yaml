# Sparse wavelet coefficients.
name: wavelet
class: Wavelet
wavelet: haar     # or another orthogonal one, such as db2 or sym4
weight: null      # λ; by default it follows the noise in the data
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
levels: 2
shifts: 4         # the penalty is the mean over this many shifted copies
