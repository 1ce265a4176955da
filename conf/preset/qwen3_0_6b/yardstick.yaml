# @package _global_
defaults:
  - /preset/qwen3_0_6b/steps@_here_
