# @package _global_
defaults:
  - _self_
  - optional /preset/leap@_global_: ${preset}

method:
  name: leap
  step_tokens: 2048
  router: dispersed # dispersed, clustered, hybrid or random
  peers: 4 # null: everyone
  summary_tokens: 256
  answer_tokens: 256

sampling:
  top_k: 40
  min_p: 0.05
