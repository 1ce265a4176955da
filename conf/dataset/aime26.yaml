defaults:
  - base

name: aime26
hub_id: MathArena/aime_2026
