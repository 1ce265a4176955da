# @package _global_
# Its requests stay the same from release to release.
method:
  step_tokens: 32
  schedule:
    start_step: 1 # a plain ratio would rarely fall within so few steps
