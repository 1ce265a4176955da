# @package _global_
# `make demo`: one problem under the yardstick and under hybrid + cue, with equal work for both.
defaults:
  - override /model: demo

branches: 6
max_tokens: 184
box_at_limit: true # this small model would not come to an answer in time
server:
  device: cpu # so that it also runs where torch cannot use the GPU
dataset:
  limit: 1
sampling:
  ignore_eos: true
method:
  step_tokens: 64
  board_size: 4

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: yardstick,hybrid_cue
