# @package _global_
# A network closer to the bound, in about ten minutes on two cores.
per_task: {steps: 3000}
