# @package _global_
# The comparison of layouts, at a size for one GPU.
defaults:
  - override /dataset: hmmt25

branches: 8
repeats: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: yardstick,cpt,hybrid_cue,splice_cue,parallel
