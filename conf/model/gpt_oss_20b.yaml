# @package _global_
# With the settings of CPT's authors.
defaults:
  - base@model

model:
  name: gpt_oss_20b
  path: openai/gpt-oss-20b
  template_args:
    reasoning_effort: high

sampling:
  temperature: 1.0
  top_p: 1.0
  top_k: 20
  stop_tokens: ["<|return|>", "<|call|>"]
