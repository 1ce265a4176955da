# @package _global_
method:
  extractor: cue # fork sends its instructions in every step, which costs more than these short chunks
  step_tokens: 384
  board_size: 32
  schedule:
    window: 1 # with two windows of three steps, most of a branch would be over
    tau_start: 1.0 # a few notes a step give no gain ratio to go by, so broadcast as soon as there are notes
  extraction:
    max_tokens: 300
