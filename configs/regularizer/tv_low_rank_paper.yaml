# TV and low rank as published.
# Backward differences, and patches as they are. The method's notes give no weights.
defaults: [tv_low_rank, _self_]
name: tv_low_rank_paper
tv: {backward: true}
low_rank: {centred: false, scale: 1.0}
