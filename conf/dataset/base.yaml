name: ???
task: math # or choice
path: null # a problem file; it wins over hub_id
hub_id: null
hub_config: null
split: train
limit: null # the first N problems
encoding: null # for a file in a legacy code page, such as cp1252
question_column: null # null: the usual names
answer_column: null
id_column: null
shuffle_seed: 0 # orders the options of multiple-choice questions
