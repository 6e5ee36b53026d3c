# @package _global_
# Detect a signal on a clustered lumpy background, and estimate its width.
defaults:
  - override /background: clustered
  - override /utility: gaussian

task:
  signal: {amplitude: 0.05, width: [uniform, 1, 6], location: [32, 32]}
observers: [sub_ideal, posterior, slo, slo_centered]
test_size: 4000
bracket: {blind: true}
training: {pool: 20000}
trainer: {max_steps: 1500}
per_task:
  sigma: 0.33
  exposure: 5
  floor: 0.05
  paper: {pool: 200000}
