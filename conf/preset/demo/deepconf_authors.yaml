# @package _global_
defaults:
  - /preset/demo/deepconf@_here_
