# @package _global_
# Four methods against K. The model varies slowest, since a new one needs a new server.
repeats: 8

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: qwen3_4b,qwen3_30b_a3b
      dataset: hmmt24,hmmt25,aime24,aime25,aime26
      method: parallel,deepconf_authors,leap,cpt
      branches: 8,16,32,64,128
