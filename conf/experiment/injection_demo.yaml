# @package _global_
# injection.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo
  - override /method: parallel

method:
  inject:
    source: ??? # the folder of a CPT run on the same problems

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.inject.share: 0.0,0.5,1.0
