defaults:
  - base

name: samples
