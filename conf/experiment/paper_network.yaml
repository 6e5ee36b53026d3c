# @package _global_
# The paper's network and its plain training, small enough for a CPU. Add task=bke or task=lumpy.
network: {kind: paper, channels: 8, shared_layers: 3, estimation_layers: 2, bfloat16: false}
training: {learning_rate: 3.0e-4}
per_task:
  brief: {steps: 3000}
observers: [sub_ideal, hybrid, mcmc]
