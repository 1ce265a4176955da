# @package _global_
# pools.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  extractor: transcript
  schedule:
    enabled: false
