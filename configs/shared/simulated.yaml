kvp: 120
aluminium: 6.0     # mm of filter
copper: 0.0
energy: null       # keV: one energy in place of the tube's spectrum
precorrect: true   # undo the hardening that water would cause
oversample: null   # how much finer the scanned grid is; at 1 the reconstructing matrix makes the scan
implants: null     # replaces the phantom's own: [{material: steel, center: [x, y], radii: [6, 3]}]
view_step: 1
edges: null        # keV: count photons in the energy bins between these
basis: null        # materials to decompose those bins into: [water, iodine]
match_scale: false # scale the reference so that a typical ray's line integral is the measured one
scatter: 0.0       # the median scatter-to-primary ratio behind the object
bowtie: 0.0        # mm of aluminium at the detector's ends
focal_spot: 0.0    # mm, full width at half maximum
detector_blur: 0.0 # mm, likewise
