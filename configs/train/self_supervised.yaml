# Train the method on one scan, with no true image.
defaults:
  - /shared/training@_here_
  - _self_
  - override /algo@_global_.algo: unet
  - override /data@_global_.data: file

name: self_supervised
loss: left_out   # or noise2inverse, for a scan with many views
folds: null      # every so many views are left out of a step: 10, or 4 for noise2inverse
batch: 1
