_target_: eroc_lightning.utilities.GaussianUtility
sigma: 3
parameters: null # the ones to score; null: all of θ
scales: # each error is divided by its scale
  {x: null, y: null, z: null, amplitude: null, width: null, aspect: null, length: null, separation: null, angle: null}
