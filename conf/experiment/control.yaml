# @package _global_
# A positive control: do notes work on this model, on a task that was built for sharing?
defaults:
  - override /dataset: chains

branches: 4
max_tokens: 768
reply_at_limit: 64
share_probe: true
method:
  extractor: cue # in every arm, so that they can share a probe
  step_tokens: 192
  board_size: 32
  schedule:
    start_step: 1
    stop_step: 4

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: no_sharing,blank,cpt,hybrid_cue
