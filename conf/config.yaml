defaults:
  - _self_
  - method: cpt
  # A model may name sizes that suit it. A method, and any that builds on it, finds them in preset/.
  # Hydra needs this line after method, and before model.
  - optional preset: none
  - dataset: samples
  - server: local
  - model: qwen3_4b # after server, since a model may set its keys
  - hardware: null # for `cpt estimate`: rtx_4090, rtx_5090, l40s, rtx_pro_6000, a100, h100, h200 or b200
  - optional preset/length: ${preset}_${method} # after model, whose max_tokens it replaces
  - experiment: null
  # What an experiment changes in only some of its methods.
  - optional arm: ${experiment}/${method}
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

branches: 64 # K
max_tokens: 38912 # L_max, a branch's own tokens
ask_for_box: false # open a box for a branch that ends by itself without one; for small models
box_at_limit: false # the same for a branch that runs out of max_tokens, in up to 48 tokens more
reply_at_limit: 0 # in their place for dataset.task=text: tokens for a reply, if max_tokens ends the thinking
early_stop: never # decided: once the winner cannot change; confident: once it is likely
early_stop_confidence: 0.999
repeats: 1
seed: 0
concurrency: 1 # problems at once; above 1, latencies are not comparable
share_probe: false # jobs of a sweep that differ only after the first broadcast do the work before it once
prompts_dir: null # a folder whose files replace the prompts of the same name, or the authors' checkout
prompt_set: default # authors: the instructions for notes that method=authors sends without a checkout; control: those for dataset=chains
output_dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}

sampling:
  temperature: 0.6
  top_p: 0.95
  top_k: 20 # -1: no limit
  min_p: 0.0
  ignore_eos: false
  presence_penalty: 0.0 # penalties work with method=parallel only
  frequency_penalty: 0.0
  repetition_penalty: 1.0
  stop_tokens: [] # beside the model's own; each a token's text or id

# For `cpt api`
api:
  host: 127.0.0.1 # any other needs a key
  port: 8000
  key: ${oc.env:CPT_API_KEY,null} # never recorded, and never sent to the server
  max_running: 8 # requests solved at once
  max_queued: 64 # further ones that may wait; the next gets 429
  max_branches: 256
  max_body_bytes: 1048576

# What `cpt estimate` assumes about a problem. The lengths are the reference workload's.
workload:
  prompt_tokens: 520
  instruction_tokens: 600 # the distiller's instructions
  cue_tokens: 60
  extraction_tokens: 150 # an extraction's output
  note_tokens: 28
  lead_in_tokens: 16 # the words after delivered notes
  unfinished_tokens: 48 # the thought before which those arrive, which is prefilled again
  length_mu: 10.0 # branch lengths are log-normal
  length_sigma: 0.3
  notes_per_branch: 3.125 # new ones in the first step, which is 200 at K=64
  first_notes: null # their total, in place of that; step t admits it × note_decay^t × the share still running
  note_decay: 0.78
  changing_lists: 1.0 # the share of extractions that write a note new to their own branch
  tokens_per_step: null # what a decode step gives with server.drafts; null: as in Qwen3-8B's traces
  start_step: null # where broadcasts start and stop; null: where the schedule puts them
  stop_step: null

# The run folder holds the resolved config, so Hydra writes nothing of its own for a job.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: .
  job:
    name: cpt
    chdir: false
