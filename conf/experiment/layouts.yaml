# @package _global_
# Every layout with every extractor, to be compared with per_branch + transcript.
defaults:
  - override /dataset: hmmt25

repeats: 8
method:
  pool:
    keep_new_facts: false # the paper's rule
  schedule:
    rolling: true # as the authors' code does

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.layout: per_branch,prefix,append,hybrid,splice
      method.extractor: transcript,fork,cue
