# @package _global_
# Chooses the values of the settings in design.over itself, for the highest area of the objective.
defaults:
  - override /hydra/sweeper: design
