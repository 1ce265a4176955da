defaults:
  - base

name: hmmt25
hub_id: MathArena/hmmt_feb_2025
