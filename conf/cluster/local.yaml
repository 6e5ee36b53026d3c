# @package _global_
# Two jobs at a time on this computer. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

threads: 1
hydra:
  launcher: {n_jobs: 2}
