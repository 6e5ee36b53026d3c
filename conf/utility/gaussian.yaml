_target_: eroc_lightning.utilities.GaussianUtility
sigma: 3
