# Blind beam-hardening correction, after Gu and Dogandžić.
name: cpls
class: CPLS
iterations: 60
tol: 5.0e-4
weight: null          # u; by default it follows the noise in the data
strength: 1.0         # multiplies the weight: 2 smooths more, 0.5 less
smoothing: null       # √ξ
nonnegativity: null   # ν
flatness: null        # 1 trusts that the object is flat between its edges, 0 is the blind fit alone
support: null         # the path of an image that is above 0 where the object may be
unit: null            # 1 takes the data for a true −log of transmission
mass_bins: 17
span: 1000.0
wavelet: haar
levels: 4
