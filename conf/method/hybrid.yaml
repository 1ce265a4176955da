# The default with a cheap layout. Unlike hybrid_cue, it can share the default's probe.
defaults:
  - cpt

layout: hybrid
