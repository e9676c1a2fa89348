kvp: 120
aluminium: 6.0     # mm of filter
copper: 0.0
energy: null       # keV: one energy in place of the tube's spectrum
precorrect: true   # undo the hardening that water would cause
oversample: null   # how much finer the scanned grid is; at 1 the reconstructing matrix makes the scan
implants: null     # replaces the phantom's own: [{material: steel, center: [x, y], radii: [6, 3]}]
view_step: 1
