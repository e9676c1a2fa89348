# Figure 3 of Chen, Guo and Lu. Their noise is 5 on an image from 0 to 255, which is 5e-4 here.
defaults: [/shared/experiment@_here_, _self_]

title: "SART, TV and fractional TV from 120 views"
scans:
  noise_free: data=low_dose data.oversample=1 noise=none
  printed_noise: data=low_dose data.oversample=1 noise.sigma=5e-4
  low_dose: data=low_dose data.oversample=1 noise.sigma=0.02
methods:
  SART: algo=sart algo.relaxation=1.8 algo.iterations=50,150,500
  TV: algo=tfv regularizer.order=1 regularizer.strength=0.5,1,2
  TFV: algo=tfv regularizer.order=1.2 regularizer.strength=0.5,1,2
columns: [psnr, nmse, ssim, iterations]
