# @package _global_
# `make demo`: one easy problem under the yardstick and under hybrid + cue.
defaults:
  - override /model: demo

branches: 8
max_tokens: 72
box_at_limit: true # a branch that rambles still gets a vote
prompts_dir: demo:prompts # short ones with an example, since this model cannot follow the usual rules
server:
  device: cpu # so that it also runs where torch cannot use the GPU
dataset:
  name: demo
  path: demo:problem.jsonl
sampling:
  temperature: 0.3
method:
  step_tokens: 13
  board_size: 2
  extraction:
    mark_new_part: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: yardstick,hybrid_cue
