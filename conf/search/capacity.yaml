# @package _global_
defaults:
  - override /hydra/sweeper: capacity

trial: true # jobs train and validate, and never see a test image
