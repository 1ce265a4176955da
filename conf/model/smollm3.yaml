# @package _global_
# SmolLM3-3B, a thinking model that solves contest problems, at sizes that suit a CPU.
defaults:
  - base@model
  - override /preset: smollm3

model:
  name: smollm3
  path: HuggingFaceTB/SmolLM3-3B

branches: 4
max_tokens: 4096
box_at_limit: true

server:
  cpu_weights: int8
  cpu_kv_tokens: 32000 # 2.4 GB in bfloat16

workload:
  length_mu: 8.0 # an assumed median of 3,000 tokens
  notes_per_branch: 2
  cue_tokens: 150 # as measured on SmolLM3, where such short steps make it count
