# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: L40S
caveat: whole steps were never checked on this GPU
memory_gb: 44.99
capability: 8.9
has_nvlink: false
kv_read_tb_s: 0.72
kv_read_fp8_tb_s: 0.68
weights_read_tb_s: 0.64
attention_tflop_s: 203
matmul_tflop_s: 201
