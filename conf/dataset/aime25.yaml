defaults:
  - base

name: aime25
hub_id: MathArena/aime_2025
