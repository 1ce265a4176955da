# @package _global_
defaults:
  - /preset/demo/cpt@_here_
