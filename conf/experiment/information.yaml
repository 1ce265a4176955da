# @package _global_
# New and duplicate notes at each step, for independent branches and for CPT.
defaults:
  - override /model: qwen3_30b_a3b

method:
  pool:
    keep_new_facts: false # the paper's rule
  extractor: transcript # the others see the board, and so write fewer duplicates under CPT
  step_tokens: 1024
  schedule:
    tau_stop: 0.0 # no free run, so notes are counted to the end

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: hmmt24,hmmt25
      method.schedule.enabled: false,true
