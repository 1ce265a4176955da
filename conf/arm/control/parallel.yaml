# @package _global_
defaults:
  - /arm/compare/parallel@_here_

max_tokens: 2304 # about the FLOPs of hybrid_cue, if every branch uses them all
