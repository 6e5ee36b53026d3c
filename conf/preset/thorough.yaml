# @package _global_
# The tightest figure that a CPU gives in under an hour.
network: {shared_layers: 12}
training: {batch_size: 48, validation_size: 1000}
per_task: {rate: 0.01}
trainer: {max_steps: 9000, val_check_interval: 1000}
