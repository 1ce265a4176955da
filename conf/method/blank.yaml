# A control for the layouts in the stream: their interruptions, without any note.
defaults:
  - cpt

layout: blank
