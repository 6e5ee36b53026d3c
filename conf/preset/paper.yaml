# @package _global_
# The paper's network and protocol. It needs a GPU.
observers: ${per_task.paper.observers}
test_size: 1000
network:
  kind: paper
  channels: 64
  shared_layers: ${per_task.paper.shared_layers}
  estimation_layers: ${per_task.paper.estimation_layers}
  bfloat16: false
training:
  batch_size: 200
  learning_rate: 1.0e-5
  pool: ${per_task.paper.pool}
  augment: false
  validation_size: 1000
  keep_best: false
  patience: null
trainer: {max_steps: 200000, val_check_interval: 1000}
sampler:
  kind: plain
  burn_in: 1000
  sweeps: 2000
  retries: 0
  signal_step: ${per_task.paper.signal_step}
