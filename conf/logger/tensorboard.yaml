_target_: pytorch_lightning.loggers.TensorBoardLogger # writes in the run's tensorboard/
