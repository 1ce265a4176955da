# @package _global_
defaults:
  - /preset/smollm3/steps@_here_
  - _self_

method:
  schedule:
    tau_start: 0.4 # the authors' own
