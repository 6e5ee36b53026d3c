# The values in config.yaml and in the task.
