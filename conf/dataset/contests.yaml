# The five contests as one set of 150 problems.
defaults:
  - base
  - aime24@parts.aime24
  - aime25@parts.aime25
  - aime26@parts.aime26
  - hmmt24@parts.hmmt24
  - hmmt25@parts.hmmt25

name: contests
