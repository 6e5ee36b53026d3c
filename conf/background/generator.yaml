# @package task.background
_target_: eroc_lightning.cli.parts.generator
generator: null # a torch module from latents (N, latents) to images, or its class
weights: null # a file with its state_dict
latents: 32
reference: null # a stack of real images, to check the generator against
patients: null # which of those share a patient: a run length, or a table
