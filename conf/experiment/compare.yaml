# @package _global_
# Does sharing help this model, and does the cheap layout keep the gain?
defaults:
  - override /dataset: contests

branches: 5 # a run's branches are correlated, so a third repeat tells more than further branches
repeats: 3
concurrency: 12 # fills the GPU, at the price of latencies that cannot be compared
share_probe: true
method:
  board_size: 64
  schedule:
    start_step: 4 # early enough that most branches get notes
    stop_step: 7

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: cpt,hybrid_cue,no_sharing
