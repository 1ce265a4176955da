# @package _global_
# CPT with every rule of its authors' code. With prompts_dir=THEIR_CHECKOUT it sends their requests.
defaults:
  - yardstick@method
  - _self_
  - optional /preset/authors@_global_: ${preset}

prompt_set: authors # a wording that never changes, so that its requests do not

method:
  rewrite_reply: true
  verbatim: true

  schedule:
    rolling: true
    plain_ratio: true
    last_board: true

  extraction:
    top_p: 0.95
    top_k: 20
    last_step: true
    parser: authors

  pool:
    merge_substrings: true
    keep_shorter: true
