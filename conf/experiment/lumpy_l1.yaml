# @package _global_
defaults:
  - override /task: lumpy
  - override /utility: l1

test_size: 4000
paper_aeroc: {hybrid: 0.643, sub_ideal: 0.633, slo: 0.294}
