# @package task.noise
_target_: eroc_lightning.measurement.noise.PoissonNoise
exposure: ${per_task.exposure} # counts for each unit of the image
floor: ${per_task.floor} # a uniform level under the image
