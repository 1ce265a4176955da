# @package _global_
# The paper's CPT and parallel sampling on HMMT25. Give the authors' checkout as prompts_dir.
defaults:
  - override /dataset: hmmt25

repeats: 8

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: authors,parallel
