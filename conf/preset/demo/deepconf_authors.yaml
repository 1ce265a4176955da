defaults:
  - /preset/demo/deepconf
