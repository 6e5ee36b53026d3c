# @package _global_
# Chooses the values of threshold.along itself, within threshold.range.
defaults:
  - override /hydra/sweeper: threshold

bracket: {size: 0} # a point needs only its area
