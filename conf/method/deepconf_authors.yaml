# DeepConf as CPT's authors ran it.
defaults:
  - deepconf

keep_percent: 90
keep_all_warmups: true
consensus: null
