model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: validation/aeroc
  mode: max
  dirpath: null # null: beside the logs
