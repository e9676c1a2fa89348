# The fields of experts, which comes trained.
name: learned
class: FieldsOfExperts
weight: null       # λ; by default it follows the noise in the data
strength: 1.0      # 2 suits twice the noise, and 0.5 half
smoothing: null    # σ in 1/mm; by default it follows the noise too
pretrained: true   # false is for training anew
