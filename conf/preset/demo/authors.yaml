# @package _global_
defaults:
  - /preset/demo/steps@_here_
  - _self_

# Its requests stay the same from release to release.
max_tokens: 128
method:
  step_tokens: 32
  schedule:
    start_step: 1 # a plain ratio would rarely fall within so few steps
