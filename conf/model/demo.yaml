# @package _global_
# SmolLM2-135M-Instruct, which runs on a CPU. It shows costs, not accuracy.
defaults:
  - base@model
  - override /preset: demo

model:
  name: demo
  path: demo:smollm2

branches: 4
max_tokens: 256
ask_for_box: true

workload:
  prompt_tokens: 316
  instruction_tokens: 380
  cue_tokens: 55
  extraction_tokens: 32
  note_tokens: 22
  notes_per_branch: 1
