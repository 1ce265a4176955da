# @package _global_
# The experiment's board and schedule are for CPT, so this arm clears `method` and reads it again.
defaults:
  - _self_
  - /method/parallel@method

method: null
