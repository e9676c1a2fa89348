# Low-rank patches across energy bins, for sqs.
name: low_rank
class: LowRank
weight: null      # β; by default it follows the noise in the data
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
p: 0.3            # 1 is a smoothed nuclear norm
threshold: null
scale: null       # what each bin is divided by; by default its noise
size: null        # of a patch: 8 in 2D and 4 in 3D
stride: null      # 4 in 2D and 3 in 3D
centred: true     # leave out each patch's mean
