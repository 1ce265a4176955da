# @package _global_
defaults:
  - base@model

model:
  name: qwen3_8b
  path: Qwen/Qwen3-8B

max_tokens: 32768 # its context of 40,960 tokens must also hold the prompt and the notes
