# A measured scan.
name: file
source: file
path: ???
key: null          # the array to take, if the file holds several
layout: null       # the stored order of the axes, such as bins_views
shape: null        # of raw binary
dtype: null
offset: 0
flats: null        # a path, the key of an array, or none
darks: null
rows: null         # one detector row, or first:stop
rows_are: auto     # slices, volume or energies
view_step: 1
binning: 1
values: auto       # line_integrals, counts or transmission
air: auto          # a number, flats, edges or none
dead_pixels: auto
stripes: auto      # true, false or an odd width
scale: 1.0         # a factor on the line integrals
water: null        # its attenuation in 1/mm, for a scale in HU
reference: null    # an image to measure the result against
edges: null        # keV, of the energy bins if rows_are is energies
basis: null        # materials to decompose those bins into: [water, iodine]
