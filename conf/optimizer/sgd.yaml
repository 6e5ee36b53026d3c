_target_: torch.optim.SGD
_partial_: true
lr: null # null: training.learning_rate
momentum: 0.9
weight_decay: 0.0
