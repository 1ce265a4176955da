# @package _global_
# This arm takes notes as hybrid_cue does, so that they can share a probe.
method:
  extractor: cue
