# @package observer.cho
_target_: eroc_lightning.observers.cho.Cho
channels: laguerre_gauss # or dog, gabor, sparse_dog, dense_dog, gabor_octaves
count: null
scale: null
samples: 2000
form: null # in a volume: volumetric or multi_slice; null: volumetric if the channels allow
slices: null # that multi_slice reads; null: those that the signal spans
internal_noise: 0
