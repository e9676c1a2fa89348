# Any trajectory: a file with one line for each view, laid out as for ctgrad.VectorBeam.
kind: vectors
vectors_file: ???   # 6 numbers a view in 2D and 12 in 3D, in mm
bins: null
rows: null
parallel: false
curved: false
