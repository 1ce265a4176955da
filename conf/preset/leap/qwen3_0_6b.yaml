# @package _global_
method:
  step_tokens: 512
  peers: 2
