# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: RTX Pro 6000
caveat: whole steps were never checked on this GPU
memory_gb: 95.59
capability: 12.0
has_nvlink: false
kv_read_tb_s: 1.51
kv_read_fp8_tb_s: 1.41
weights_read_tb_s: 1.41
attention_tflop_s: 358
matmul_tflop_s: 379
