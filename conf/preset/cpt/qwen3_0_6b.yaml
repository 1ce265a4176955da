# @package _global_
method:
  extractor: cue # fork sends its instructions in every step, which costs more than these short chunks
  step_tokens: 256
  board_size: 32
  schedule:
    window: 1 # its branches would end before two windows of three steps
    tau_start: 1.0 # a few notes a step give no gain ratio to go by, so broadcast as soon as there are notes
  extraction:
    max_tokens: 96
    constrained: true
