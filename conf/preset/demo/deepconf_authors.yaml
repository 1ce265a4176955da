defaults:
  - deepconf
