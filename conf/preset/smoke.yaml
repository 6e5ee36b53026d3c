# @package _global_
# Every stage, in seconds. The areas mean nothing.
test_size: 32
network: {channels: 16, shared_layers: 2}
training: {batch_size: 8, validation_size: 32, pool: null, checkpoint_every: 10}
trainer: {max_steps: 20, val_check_interval: 10}
sampler: {chains: 2, burn_in: 9, sweeps: 8, retries: 0}
bracket: {budget: 0.0003}
observer:
  slo: {samples: 256}
  cho: {samples: 256}
