# @package task.process
_target_: eroc_lightning.measurement.ct.Fbp
filter: ramp # or shepp-logan, cosine, hamming, hann
cutoff: 1 # as a share of the Nyquist frequency
