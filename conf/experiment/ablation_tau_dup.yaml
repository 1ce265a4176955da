# @package _global_
# The similarity at which a note counts as a duplicate.
defaults:
  - override /dataset: hmmt25

repeats: 8

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.pool.tau_dup: 0.65,0.7,0.75,0.8,0.85
