# @package _global_
defaults:
  - /preset/smollm3/cpt@_here_
