# @package _global_
defaults:
  - override /task: lumpy

utility: {epsilon: 100}
test_size: 4000
paper_aeroc: {hybrid: 0.545, sub_ideal: 0.486, mcmc: 0.553}
