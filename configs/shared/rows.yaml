rows: null
row_size: null      # mm
center_row: null
pitch: null         # mm along the axis in one turn
roll_deg: null
tilt_deg: null
yaw_deg: null
