# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: A100 SXM
memory_gb: 80
kv_read_tb_s: 1.07 # or more: this is with a kernel that a server does not pick
kv_read_fp8_tb_s: null
weights_read_tb_s: 1.41
attention_tflop_s: 203
matmul_tflop_s: 239
