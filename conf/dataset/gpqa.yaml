# @package _global_
defaults:
  - base@dataset

dataset:
  name: gpqa
  task: choice
  hub_id: Idavidrein/gpqa # gated
  hub_config: gpqa_diamond

max_tokens: 32768
sampling:
  top_k: 20 # for LeaP too
