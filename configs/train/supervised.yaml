# Train the method on simulated scans of true images.
defaults:
  - /shared/training@_here_
  - _self_
  - override /algo@_global_.algo: lpd
  - override /data@_global_.data: random

name: supervised
loss: log_mse        # mse, l1 or ssim
validation: 0.15     # the share of a folder's patients that is kept for it
augment: true        # mirror, turn and warp a folder's images
bound: ${oc.select:data.train.bound,false}   # a solver's upper bound becomes the most that each pixel reads in the images
# Each of these is [least, most], and is drawn for each scan or step.
photons: null
views: null
arc_deg: ${oc.select:data.train.arc_deg,null}
implants: null       # pieces of metal
any_scanner: false   # draw the beam's kind, its detector and the grid's scale too
