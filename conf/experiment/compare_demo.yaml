# @package _global_
# compare.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

repeats: 2
concurrency: 3
share_probe: true
method:
  schedule:
    start_step: 1
    stop_step: 3

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: cpt,hybrid_cue,no_sharing
