_target_: eroc_lightning.utilities.L1Utility
epsilon: 20
