# @package _global_
# layouts.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule
  board_size: 4
  schedule:
    rolling: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.layout: per_branch,prefix,append,hybrid,splice
      method.extractor: transcript,fork,cue
