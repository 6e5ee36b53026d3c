# @package task.operator
_target_: eroc_lightning.cli.parts.mtf
table: null # columns such as "frequency (cycles/mm)" and "mtf"
units: null # of the frequency, if its heading does not say
column: null # a heading, or a number from 1, if the table holds several curves
