# The scanner of Wang et al.
kind: fan
angles: 984
bins: 888
bin_size: 1.024
source_to_axis: 541.0
source_to_detector: 949.075
