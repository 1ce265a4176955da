defaults:
  - base

name: r1_0528_qwen3_8b
path: deepseek-ai/DeepSeek-R1-0528-Qwen3-8B
