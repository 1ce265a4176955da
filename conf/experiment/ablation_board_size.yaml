# @package _global_
# M, the most notes on a board.
defaults:
  - override /dataset: hmmt25

repeats: 8

method:
  pool:
    keep_new_facts: false # the paper's rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.board_size: 32,64,128,256,512,1024
