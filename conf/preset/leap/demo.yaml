# @package _global_
method:
  step_tokens: 64
  peers: 2
  summary_tokens: 24
  answer_tokens: 12
