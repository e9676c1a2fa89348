defaults: [finding, _self_]

mask: full        # the rays that are discarded: full (O_m and O_t), overlap, trace or none
starved: 0.94     # t
