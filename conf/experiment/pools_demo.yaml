# @package _global_
# pools.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule
  extractor: transcript
  schedule:
    enabled: false
