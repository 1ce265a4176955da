# @package _global_
method:
  step_tokens: 64 # in shorter steps, the instructions for notes cost more than all else
  board_size: 8
  schedule:
    window: 1
    tau_start: 1.0
  extraction:
    max_tokens: 32
    constrained: true
  pool:
    embedder: demo:minilm
