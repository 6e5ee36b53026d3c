# @package _global_
# A network closer to the bound on the lumpy task. Other tasks train like this by default.
per_task:
  brief: {steps: 3000, rate: 0.01, layers: 8}
