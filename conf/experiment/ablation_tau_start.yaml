# @package _global_
# When broadcasting starts.
repeats: 8

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.schedule.tau_start: 0.3,0.4,0.5,0.6,1.0
