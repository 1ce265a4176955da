# @package _global_
# ablation_tau_stop.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.schedule.tau_stop: 0.0,0.9
