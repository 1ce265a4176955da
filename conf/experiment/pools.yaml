# @package _global_
# The pools of notes that `injection` needs, from branches that shared nothing.
method:
  pool:
    keep_new_facts: false # the paper's rule
  extractor: transcript
  schedule:
    enabled: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
