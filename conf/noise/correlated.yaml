# @package task.noise
_target_: eroc_lightning.cli.parts.correlated
spectrum: null # a 2-D array, a radial table, or a stack of repeated scans; in a volume, a 3-D array
units: null # of a table's frequency, if its heading does not say
column: null # a heading, or a number from 1, if the table holds several curves
std: null # rescales the spectrum to this standard deviation of a pixel; a normalised one needs it
region: null # the side, in pixels, of the regions on which it was measured; 0 if it is exact
trend: null # the order, 0 to 3, of the polynomial that was removed from each region; 0 is its mean
padding: null # the side to which each region was padded with zeros
centred: null # whether an array has zero frequency in its middle; by default that is guessed
