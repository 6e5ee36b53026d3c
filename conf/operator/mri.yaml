# @package task.operator
_target_: eroc_lightning.cli.parts.mri
mask: null # a file of 0 and 1: (rows, columns), or (columns)
mask_order: auto # centred, or fft if zero frequency comes first; auto: by where the mask is densest
acceleration: null # with no mask: keep one column in this many; null: all
pattern: equispaced # or random, lowpass
centre: 0.08 # the share of columns around zero frequency that is always kept
coils: null # a file of complex maps (rows, columns), with the coils first or last
