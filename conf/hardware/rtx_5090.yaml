# Derived, not measured: see "Time" in docs/costs.md.
defaults:
  - base

name: RTX 5090
caveat: this card's rates are derived from its data sheet, and `cpt doctor` measures them
memory_gb: 31.84
capability: 12.0
has_nvlink: false
kv_read_tb_s: 1.51 # the RTX Pro 6000's, whose chip it has
kv_read_fp8_tb_s: 1.41
weights_read_tb_s: 1.41
attention_tflop_s: 137 # 65% of its 210 TFLOP/s, as on an A100
matmul_tflop_s: 161 # 77%
