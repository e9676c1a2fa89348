# FBP and a U-Net, a network to train.
name: unet
_target_: ctgrad.learning.FBPUNet
size: auto     # published, or small; auto is small on a CPU
ndim: 2        # a training sets it from the grid
levels: null   # in place of that size's own
width: null
