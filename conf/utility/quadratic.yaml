_target_: eroc_lightning.utilities.QuadraticUtility
epsilon: 200
