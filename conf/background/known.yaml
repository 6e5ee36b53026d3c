# @package task.background
_target_: eroc_lightning.imaging.backgrounds.KnownBackground
level: 0
