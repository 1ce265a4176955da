# @package _global_
defaults:
  - /preset/demo/steps@_here_
