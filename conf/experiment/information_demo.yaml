# @package _global_
# information.yaml at a scale that runs on a CPU.
defaults:
  - override /model: demo

method:
  schedule:
    tau_stop: 0.0 # no free run, so notes are counted to the end

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.schedule.enabled: false,true
