# Derived, not measured: see "Time" in docs/costs.md.
defaults:
  - base

name: RTX 4090
caveat: this card's rates are derived from its data sheet, and `cpt doctor` measures them
memory_gb: 23.99
capability: 8.9
has_nvlink: false
kv_read_tb_s: 0.84 # the L40S's, times 1,008 over 864 GB/s
kv_read_fp8_tb_s: 0.79
weights_read_tb_s: 0.75
attention_tflop_s: 107 # 65% of its 165 TFLOP/s, as on an A100
matmul_tflop_s: 126 # 77%
