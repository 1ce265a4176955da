# @package _global_
method:
  step_tokens: 256
  board_size: 32
  schedule:
    window: 1 # its branches would end before two windows of three steps
  extraction:
    max_tokens: 96
    constrained: true
