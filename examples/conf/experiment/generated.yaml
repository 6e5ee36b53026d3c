# @package _global_
# The lumpy task's signal and noise, on the images of the decoder that generator.py saved.
defaults:
  - override /background: generator
  - override /utility: l1

task:
  system: {shape: [32, 32]}
  signal: {location: [uniform, 8, 24]}
  background: {generator: generator.Decoder, weights: decoder.pt, latents: 32}
observers: [mcmc, ceiling, slo_centered]
test_size: 100
