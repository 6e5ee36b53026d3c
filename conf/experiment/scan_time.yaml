# @package _global_
# How should MRI share a fixed scan time among the columns of k-space? Gradient descent finds out.
defaults:
  - override /task: lumpy
  - override /background: power_law
  - override /utility: l1
  - override /operator: scan_time

task:
  system: {shape: [32, 32], height: 1, width: 0}
  background: {beta: 4, std: 10}
  signal: {amplitude: 14, width: 1, location: [uniform, 8, 24]}
  noise: {sigma: 10}
utility: {epsilon: 8}
observers: [mcmc]
test_size: 4000
design: {learn: true}
