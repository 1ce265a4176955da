# @package _global_
defaults:
  - /preset/smollm3/steps@_here_
