# @package task.background
_target_: eroc_lightning.objects.backgrounds.PowerLawBackground
beta: 3
std: 200
mean: 0
