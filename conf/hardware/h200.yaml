# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: H200
caveat: whole steps were never checked on this GPU
memory_gb: 140.4
capability: 9.0
kv_read_tb_s: 4.24
kv_read_fp8_tb_s: 2.36
weights_read_tb_s: 3.74
attention_tflop_s: 566
matmul_tflop_s: 740
