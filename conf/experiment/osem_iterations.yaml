# @package _global_
# Find a hot spot in uniform activity from PET's raw data, and from OSEM's images as it iterates.
# Sweep it with: -m experiment=osem_iterations
defaults:
  - override /task: lumpy
  - override /background: known
  - override /utility: hit
  - override /operator: ct
  - override /noise: poisson
  - override /process: osem

task:
  system: {shape: [40, 40], height: 1, width: 0}
  background: {level: 1}
  signal: {amplitude: 0.85, width: 1.5, location: [uniform, 12, 28]}
  noise: {exposure: 0.5, floor: 4}
  operator: {views: 40}
  process: {iterations: 4, subsets: 2}
utility: {radius: 3}
observers: [mcmc, cho, npw]
observer:
  cho: {channels: dense_dog, internal_noise: 0.5}
hydra:
  sweeper:
    params:
      task.process.iterations: 1,2,4,8,16,32
