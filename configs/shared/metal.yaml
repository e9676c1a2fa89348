class: MetalMasks
mask: full        # the rays that are discarded: full (O_m and O_t), overlap, trace or none
threshold: null   # in 1/mm; by default it follows the scan
starved: 0.94     # t
