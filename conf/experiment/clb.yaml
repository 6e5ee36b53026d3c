# @package _global_
defaults:
  - override /task: clb

test_size: 4000
paper_aeroc: {sub_ideal: 0.601, slo: 0.538, slo_centered: 0.538}
