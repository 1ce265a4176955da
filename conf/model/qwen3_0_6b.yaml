# @package _global_
# A thinking model that is small enough for a CPU, at sizes that suit one. We have not run it.
defaults:
  - base@model
  - override /preset: qwen3_0_6b

model:
  name: qwen3_0_6b
  path: Qwen/Qwen3-0.6B

branches: 4
max_tokens: 4096

server:
  cpu_kv_tokens: 24000 # 5.5 GB in float32

workload:
  length_mu: 7.6 # an assumed median of 2,000 tokens
  notes_per_branch: 2
