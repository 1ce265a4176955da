# Generated chains of subset-sum puzzles, on which sharing should help. See experiment=control.
defaults:
  - base

name: chains
task: text
scorer: cpt_sgl.problems.chains.score # the share of a chain's puzzles that a reply solves
chains:
  seed: 0
  problems: 32
  puzzles: 3 # in a chain
  numbers: 8 # in a puzzle's list; more make it harder
  terms: 3 # in its solution
