# @package task.operator
_target_: eroc_lightning.cli.parts.mri
mask: null # a centred mask of 0 and 1: (rows, columns), or (columns)
acceleration: null # with no mask: keep one column in this many; null: all
pattern: equispaced # or random, lowpass
centre: 0.08 # the share of columns around zero frequency that is always kept
coils: null # a complex .npy (coils, rows, columns)
