defaults:
  - base

name: gsm8k
hub_id: openai/gsm8k
hub_config: main
split: test
