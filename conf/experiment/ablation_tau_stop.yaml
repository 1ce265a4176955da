# @package _global_
# When broadcasting stops.
repeats: 8

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.schedule.tau_stop: 0.0,0.1,0.2,0.3
