# @package task.background
_target_: eroc_lightning.objects.backgrounds.LumpyBackground
mean_count: 5
amplitude: 10
width: 7
