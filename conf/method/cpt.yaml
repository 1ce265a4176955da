defaults:
  - _self_
  - optional /preset/cpt@_global_: ${preset}

name: cpt
layout: prefix # per_branch, prefix, append, hybrid, splice, blank, or a class of your own
extractor: fork # transcript, fork, cue, or a class of your own
step_tokens: 2048 # C
board_size: 512 # M
overlap: true # false: every branch waits at every step; the results are the same
react: false # true: notes in the stream cut the thought, and the branch turns to them at once
rewrite_reply: false # cut a chunk that ends inside the reply, and write the rest in one request
verbatim: false # tokenise a branch's prompt and a transcript as whole texts, with nothing defused

schedule:
  enabled: true # false: collect notes, but never broadcast
  window: 3 # W
  rolling: false # true: compare at every step, as the authors' code does
  tau_start: 0.4 # 1 or more: broadcast as soon as there are notes
  tau_stop: 0.1
  start_step: null # from 0; replaces tau_start
  stop_step: null # exclusive; replaces tau_stop
  plain_ratio: false # true: no ε in the gain ratio's divisor, and no shortcut for a tau_start of 1
  last_board: false # true: broadcast once more before the free run

extraction:
  temperature: 0.3
  top_p: null # null: as under `sampling`
  top_k: null
  max_tokens: 500
  constrained: false # hold the output to the note grammar, for small models
  mark_new_part: true # tell fork and cue where the latest chunk begins
  last_step: false # true: extract also in the step in which the last branch ends
  parser: whole # authors: as their code reads notes

pool:
  embedder: sentence-transformers/all-MiniLM-L6-v2 # a hub id or a folder
  device: cpu
  tau_dup: 0.75
  keep_new_facts: true # a similar note with another number, a negation or a new step is kept; false: the paper's rule
  merge_substrings: false # a note is also a duplicate if it holds another, or is held by one
  keep_shorter: false # a duplicate that is shorter than its twin is shown in its place
