# @package _global_
defaults:
  - /preset/smollm3/deepconf@_here_
