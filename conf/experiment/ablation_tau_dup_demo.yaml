# @package _global_
# ablation_tau_dup.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.pool.tau_dup: 0.65,0.85
