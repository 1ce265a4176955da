# @package _global_
# CPT with every rule of its authors' code. With prompts_dir=THEIR_CHECKOUT it sends their requests.
defaults:
  - yardstick@method
  - _self_
  - optional /preset/authors@_global_: ${preset}

prompts_edition: 2 # so that its requests stay the same from release to release, also without a checkout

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
