_target_: eroc_lightning.utilities.HitUtility
radius: 5
parameters: null # the ones to score; null: the location, if it is random
scales: # each error is divided by its scale
  {x: null, y: null, z: null, amplitude: null, width: null, aspect: null, length: null, separation: null, angle: null}
