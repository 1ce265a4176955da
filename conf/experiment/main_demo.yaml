# @package _global_
# main.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: parallel,deepconf_authors,leap,cpt
      branches: 2,4
