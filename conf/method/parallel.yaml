name: parallel

# Offline injection: notes from an earlier CPT run, placed in the first prompt.
inject:
  source: null # that run's folder
  share: 1.0 # of each problem's pool of notes
