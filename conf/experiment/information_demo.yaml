# @package _global_
# information.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  pool:
    keep_new_facts: false # the paper's rule
  extractor: transcript # the others see the board, and so write fewer duplicates under CPT
  schedule:
    tau_stop: 0.0 # no free run, so notes are counted to the end

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.schedule.enabled: false,true
