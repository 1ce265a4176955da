# @package _global_
# quick.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: yardstick,cpt,hybrid_cue,splice_cue,parallel
