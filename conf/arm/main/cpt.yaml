# @package _global_
method:
  pool:
    keep_new_facts: false # the paper's rule
