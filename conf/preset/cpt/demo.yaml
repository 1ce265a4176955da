# @package _global_
method:
  extractor: cue # fork sends its instructions in every step, which costs more than these short chunks
  step_tokens: 64 # in shorter steps, the instructions for notes cost more than all else
  board_size: 8
  schedule:
    window: 1
    tau_start: 1.0
  extraction:
    max_tokens: 32
    constrained: true
    mark_new_part: false # this model cannot follow it
  pool:
    embedder: demo:minilm
