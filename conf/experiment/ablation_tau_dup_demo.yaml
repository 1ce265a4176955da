# @package _global_
# ablation_tau_dup.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.pool.tau_dup: 0.65,0.85
