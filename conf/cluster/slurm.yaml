# @package _global_
# A SLURM job with one GPU for each point. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

training: {workers: 3}
hydra:
  launcher:
    partition: null
    gpus_per_node: ${trainer.devices}
    tasks_per_node: ${trainer.devices}
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 20 # a job that runs out of time is requeued, and resumes
