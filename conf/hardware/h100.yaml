# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: H100 SXM
memory_gb: 79.65
capability: 9.0
kv_read_tb_s: 3.02
kv_read_fp8_tb_s: 2.03
weights_read_tb_s: 2.67
attention_tflop_s: 576
matmul_tflop_s: 750
