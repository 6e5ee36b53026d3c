# @package _global_
# Find an ellipse on a lumpy background, and estimate its place and its angle.
defaults:
  - override /task: lumpy
  - override /signal: ellipse
  - override /utility: l1

task:
  signal: {aspect: 2.5, angle: [circular, 0, 180]}
  cells: {x: 24, y: 24, angle: 10}
utility:
  scales: {angle: 10} # an error of 10 degrees costs as much as one pixel
per_task: {brief: {steps: 875}}
bracket: {size: 200}
observers: [mcmc, posterior, slo_centered]
