# Rates from NVIDIA's SGLang profiles for AIConfigurator.
defaults:
  - base

name: B200
caveat: on this GPU, vLLM's published steps take up to six times as long
memory_gb: 179.06
capability: 10.0
kv_read_tb_s: 6.85
kv_read_fp8_tb_s: 5.78
weights_read_tb_s: 5.59
attention_tflop_s: 1173
matmul_tflop_s: 1465
expert_layer_us: 15
