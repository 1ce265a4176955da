# @package _global_
# A positive control: do notes work on this model, on a task that was built for sharing?
defaults:
  - override /dataset: chains

branches: 4
max_tokens: 1280
reply_at_limit: 64
share_probe: true
prompt_set: control # the usual prompts keep answers out of notes, and here a find is an answer
method:
  extractor: cue # in every arm, so that they can share a probe
  react: true # a branch that resumes its search overlooks the solution in a note
  step_tokens: 256
  board_size: 32
  schedule:
    start_step: 1
    stop_step: 5
  extraction:
    max_tokens: 64
    mark_new_part: false # the cue already asks for the latest find

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: no_sharing,blank,cpt,hybrid_cue
