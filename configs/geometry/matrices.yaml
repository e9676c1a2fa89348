# A cone beam as a 3 × 4 projection matrix for each view, or as RTK's geometry XML.
kind: vectors
matrices_file: ???
bins: null
rows: null
bin_size: null   # mm. Only RTK's XML needs it, and a MetaImage states it.
row_size: null
