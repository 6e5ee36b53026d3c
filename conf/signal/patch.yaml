# @package task.signal
_target_: eroc_lightning.cli.parts.patch
image: null # a file with one image, or one volume
