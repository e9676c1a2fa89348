# NMAR for data=reconstructed, where metal is blurred and streaks are wide.
defaults: [nmar, _self_]

name: nmar_image
margin: 2
spread: 0.4
