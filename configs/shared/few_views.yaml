# The scanner of Zhang et al. Their noisy scans have geometry.angles=90.
kind: fan
angles: 36
arc_deg: 180
bins: 720
bin_size: 0.1
source_to_axis: 300.0
source_to_detector: 600.0
