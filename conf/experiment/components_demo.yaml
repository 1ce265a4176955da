# @package _global_
# components.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: samples
