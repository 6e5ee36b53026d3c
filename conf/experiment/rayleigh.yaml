# @package _global_
# The Rayleigh task: are these two points, or one line? How fast can an MRI scan be, and still tell?
# Sweep it with: -m experiment=rayleigh
defaults:
  - override /task: lumpy
  - override /background: power_law
  - override /signal: doublet
  - override /rival: line
  - override /utility: one
  - override /operator: mri
  - override /process: zero_filled

task:
  system: {height: 1, width: 0}
  background: {std: 10, mean: 100}
  # The shapes, and the ratio of their peaks, are those of FDA's DLMO.
  signal: {amplitude: 70, width: 1.75, separation: 6, location: [32, 32]}
  rival: {amplitude: 61, length: 9}
  noise: {sigma: 32}
  operator: {acceleration: 4}
  process: {output: magnitude}
observers: [mcmc, slo_centered, cho, npwe]
observer:
  cho: {channels: gabor} # these have a direction, as the signals do
hydra:
  sweeper:
    params:
      task.operator.acceleration: 1,2,4,8
