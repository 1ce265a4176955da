# @package _global_
# Parallel sampling with a share of an earlier run's pool of notes in the first prompt.
defaults:
  - override /method: parallel

repeats: 8
method:
  inject:
    source: ??? # the folder of experiment=pools

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.inject.share: 0.0,0.2,0.4,0.6,0.8,1.0
