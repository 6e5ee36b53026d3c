_target_: torch.optim.Adam
_partial_: true
lr: null # null: training.learning_rate
weight_decay: 0.0
