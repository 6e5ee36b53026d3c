# @package _global_
# Wider holes blur more but count more: sensitivity grows as width², and noise as its root.
# Sweep it with: -m experiment=collimator
defaults:
  - override /task: lumpy
  - override /utility: l1

task:
  system:
    width: 2
    height: ${power_law:40,${.width},2,2}
  noise:
    sigma: ${power_law:560,${..system.width},2,1}
observers: [mcmc, slo_centered, cho]
test_size: 500
bracket: {size: 0} # it would triple the time of each point; null computes it
hydra:
  sweeper:
    params:
      task.system.width: 1,2,3,4,6
