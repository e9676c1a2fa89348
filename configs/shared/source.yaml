source_to_axis: null       # mm
source_to_detector: null   # mm
