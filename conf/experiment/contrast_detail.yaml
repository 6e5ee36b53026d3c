# @package _global_
# The faintest spot that can be found at each size, on a background like a mammogram's.
# Run it with: -m experiment=contrast_detail
defaults:
  - override /task: lumpy
  - override /background: power_law
  - override /utility: one
  - override /search: threshold

task:
  system: {shape: [128, 128], height: 1, width: 0, pixel_size: 0.2}
  background: {beta: 3, std: 100}
  signal: {amplitude: 30, width: 2, location: [64, 64]}
  noise: {sigma: 30}
observers: [analytic]
threshold: {along: task.signal.amplitude, measure: d_prime, level: 2, range: [3, 300]}
hydra:
  sweeper:
    params:
      task.signal.width: 0.5,1,2,4,8
