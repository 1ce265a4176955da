# @package _global_
method:
  window: 256
  warmup: 2
