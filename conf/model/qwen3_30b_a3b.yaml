defaults:
  - qwen3_4b

name: qwen3_30b_a3b
path: Qwen/Qwen3-30B-A3B-Thinking-2507
