defaults:
  - _self_
  - optional /preset/deepconf@_global_: ${preset}

name: deepconf
mode: online # or offline
vote: majority # the headline vote; all seven are recorded
window: 2048 # tokens in a group, and in the tail
top_logprobs: 20
filter_percent: 10 # traces that tail_filtered and bottom_filtered keep

# Online only
warmup: 16 # traces, within `branches`
keep_percent: 10 # η: 10 is DeepConf-low, 90 DeepConf-high
keep_all_warmups: false # true: warm-ups below the threshold vote too
consensus: 0.95 # stop when the leader has this share of the vote; null never stops
check_tokens: 128 # tokens between checks, so the most that a stop comes late
