# @package _global_
# Real results in minutes: the values in config.yaml and in the task.
