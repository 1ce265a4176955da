# @package _global_
defaults:
  - /preset/demo/steps@_here_
  - _self_

method:
  extractor: cue # fork sends its instructions in every step, which costs more than these short chunks
  extraction:
    mark_new_part: false # this model cannot follow it
