# @package _global_
defaults:
  - /arm/compare/parallel@_here_
