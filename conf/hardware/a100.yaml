# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: A100 SXM
caveat: whole steps were never checked on this GPU
memory_gb: 80
capability: 8.0
kv_read_tb_s: 1.65 # from its vLLM profile, since its SGLang profile has a kernel that no server picks
kv_read_fp8_tb_s: null
weights_read_tb_s: 1.41
attention_tflop_s: 203
matmul_tflop_s: 239
