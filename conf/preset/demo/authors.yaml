# @package _global_
defaults:
  - /preset/demo/steps@_here_
  - _self_

method:
  schedule:
    start_step: 1 # a plain ratio would rarely fall within so few steps
