# @package _global_
# The pools that `injection` needs: notes of branches that shared nothing.
method:
  extractor: transcript
  schedule:
    enabled: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
