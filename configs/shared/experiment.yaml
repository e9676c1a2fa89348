title: ""
scans: {}        # overrides by name
methods: {}      # overrides by name. Of a method's swept values, the best by `metric` is kept
widen: 0         # times that a grid may grow beyond an edge on which its best point lies
only: []         # names of scans or methods, to leave the others out
repeat: null     # a sweep that is averaged over and not tuned, such as seed=range(10)
tune_on: null    # how many of the repeats choose the best point. By default all do
baseline: null   # the method that the others' repeats are tested against
columns: [psnr, ssim, relative_error, iterations, seconds]
window: narrow   # of the picture, or wide
curves: false    # add the convergence curves to the picture
