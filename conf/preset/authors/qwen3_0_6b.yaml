# @package _global_
method:
  schedule:
    tau_start: 0.4 # the authors' own
