# @package observer.npwe
_target_: eroc_lightning.observers.scanning.Npwe
peak: 0.1 # cycles a pixel
exponent: 1.3
distance: null # of viewing, in mm; if set, the peak is at cycles_per_degree
cycles_per_degree: 4
magnification: 1 # a displayed pixel over task.system.pixel_size
internal_noise: 0
