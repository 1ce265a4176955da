# @package _global_
# ablation_tau_start.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.schedule.tau_start: 0.4,1.0
