# @package _global_
defaults:
  - /preset/demo/cpt@_here_
  - _self_

method:
  schedule:
    start_step: 1 # a plain ratio would rarely fall within so few steps
