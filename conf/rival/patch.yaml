# @package task.rival
_target_: eroc_lightning.cli.parts.patch
image: null # a file with one image, or one volume
amplitude: null # null: the signal's
width: 1 # its magnification
location: null
