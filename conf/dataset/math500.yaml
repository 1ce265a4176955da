defaults:
  - base

name: math500
hub_id: HuggingFaceH4/MATH-500
split: test
