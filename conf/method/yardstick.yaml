# CPT as its authors' code lays it out and extracts.
defaults:
  - cpt

layout: per_branch
extractor: transcript
pool:
  keep_new_facts: false # the paper's rule
