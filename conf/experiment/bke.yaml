# @package _global_
defaults:
  - override /task: bke

observers: [analytic, hybrid, sub_ideal, mcmc, posterior]
test_size: 4000
paper_aeroc: {analytic: 0.570, hybrid: 0.565, sub_ideal: 0.565}
