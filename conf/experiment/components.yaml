# @package _global_
# CPT's latency and FLOPs by component.
repeats: 8

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: qwen3_4b,qwen3_30b_a3b
      dataset: aime25,aime26,hmmt24,hmmt25
