# CPT with the fewest FLOPs.
defaults:
  - cpt

layout: splice
extractor: cue
