# @package _global_
method:
  window: 16
  warmup: 2
  check_tokens: 8
