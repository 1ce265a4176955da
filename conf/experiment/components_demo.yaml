# @package _global_
# components.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

max_tokens: 96

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: samples
