defaults:
  - base

name: aime24
hub_id: HuggingFaceH4/aime_2024
