_target_: eroc_lightning.utilities.UnitUtility
