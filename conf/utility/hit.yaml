_target_: eroc_lightning.utilities.HitUtility
radius: 5
