# @package _global_
defaults:
  - override /task: lumpy

test_size: 4000
paper_aeroc: {hybrid: 0.697, sub_ideal: 0.686, mcmc: 0.708}
