# @package _global_
# ablation_tau_start.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.schedule.tau_start: 0.4,1.0
