# @package _global_
defaults:
  - /preset/qwen3_0_6b/steps@_here_
  - _self_

method:
  schedule:
    tau_start: 0.4 # the authors' own
