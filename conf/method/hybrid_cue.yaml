# The cheap CPT that we advise. It needs no server plugin.
defaults:
  - cpt

layout: hybrid
extractor: cue
