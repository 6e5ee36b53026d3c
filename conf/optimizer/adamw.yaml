_target_: torch.optim.AdamW
_partial_: true
lr: null # null: training.learning_rate
weight_decay: 0.01
