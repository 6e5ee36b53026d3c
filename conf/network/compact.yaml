# Ours, with the values in config.yaml and in the task.
kind: compact
