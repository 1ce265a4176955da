# @package _global_
# The pools of notes that `injection` needs, from branches that shared nothing.
method:
  extractor: transcript
  schedule:
    enabled: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
