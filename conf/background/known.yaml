# @package task.background
_target_: eroc_lightning.objects.backgrounds.KnownBackground
level: 0
