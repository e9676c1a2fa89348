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
bad_pixels: auto   # a path or a key: your own mask, which is 0 at the good pixels
# Each of these corrections is made if the scan needs it. false turns it off.
dead_pixels: auto  # and gaps between the detector's modules
unwrap: auto       # integer counts that wrapped around, or were shifted
check_counts: auto # warn of saturated and starved readings
skip_views: auto   # views without beam, or a list such as [3,70:73]
exposure: auto     # views, or flats, with another exposure
zingers: auto
drift: auto        # of the flats, from the start of the scan to its end
stripes: auto      # ring artifacts: true, isolated or an odd width
hardening: auto    # the file's polynomial, or its coefficients from the constant up
fix_layout: auto   # an axis that runs along the rows of a frame
fix_angles: auto   # their order, arc and direction. true also overrules geometry.arc_deg
check_angles: auto # warn of angles that still seem wrong
align: auto        # shifts from view to view
lean_deg: auto     # the detector's roll, which is undone by resampling, or that angle
truncated: auto    # an object that is wider or longer than the detector or the grid
# These two are made only on request.
scatter: false     # its ratio to the primary beam, or auto to fit it
delta_beta: false  # δ/β, for Paganin's phase retrieval. It needs the next two.
distance: null     # mm from the object to the detector
energy: null       # keV
scale: 1.0         # a factor on the line integrals
water: null        # its attenuation in 1/mm, for a scale in HU
reference: null    # an image to measure the result against
edges: null        # keV, of the energy bins if rows_are is energies
basis: null        # materials to decompose those bins into: [water, iodine]
