# @package _global_
defaults:
  - /preset/qwen3_0_6b/cpt@_here_
