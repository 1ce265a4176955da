# The cheapest CPT.
defaults:
  - cpt

layout: splice
extractor: cue
