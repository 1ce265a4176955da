# The control for CPT: the same prompts and notes, but never a broadcast.
defaults:
  - cpt

schedule:
  enabled: false
