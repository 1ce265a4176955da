# @package _global_
defaults:
  - /arm/compare/cpt@_here_
