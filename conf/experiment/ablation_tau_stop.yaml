# @package _global_
# When broadcasting stops.
repeats: 8

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.schedule.tau_stop: 0.0,0.1,0.2,0.3
