# @package _global_
# When broadcasting starts.
repeats: 8

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.schedule.tau_start: 0.3,0.4,0.5,0.6,1.0
