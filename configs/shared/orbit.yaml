# A key that is null takes what the data states, or else the beam's default.
angles: null        # a count, or a list in radians
angles_file: null   # text, or any file of one array
angles_unit: auto   # of the angles in that file or in the scan: deg or rad
start_deg: null
arc_deg: null       # spreads the views evenly; negative turns the other way
bins: null
bin_size: null      # mm, on the detector
center: null        # the bin that the axis projects to, or auto to find it
