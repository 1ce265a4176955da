# The cheapest CPT that needs no server plugin.
defaults:
  - cpt

layout: hybrid
extractor: cue
