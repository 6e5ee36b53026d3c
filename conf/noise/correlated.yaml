# @package task.noise
_target_: eroc_lightning.cli.parts.correlated
spectrum: null # a centred 2-D .npy, a radial table, or a stack of repeated scans
units: null # of a table's frequency, if its heading does not say
