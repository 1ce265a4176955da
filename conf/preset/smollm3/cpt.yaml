# @package _global_
method:
  step_tokens: 384
  board_size: 32
  schedule:
    window: 1 # with two windows of three steps, most of a branch would be over
  extraction:
    max_tokens: 300
