defaults:
  - base

name: hmmt24
hub_id: MathArena/hmmt_feb_2024
