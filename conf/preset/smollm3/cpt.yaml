# @package _global_
defaults:
  - /preset/smollm3/steps@_here_
  - _self_

method:
  extractor: cue # fork sends its instructions in every step, which costs more than these short chunks
