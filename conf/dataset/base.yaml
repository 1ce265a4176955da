name: ???
task: math # or choice, code or text; under math, a problem with options is a choice anyway
scorer: null # your function (reply, problem) -> score from 0 to 1, such as my_lab.scoring.overlap
chains: null # see chains.yaml
path: null # a problem file; it wins over hub_id
parts: {} # sets to join into one, by name; each has these keys, and path wins over them too
hub_id: null
hub_config: null
split: train
limit: null # the first N problems
encoding: null # for a file in a legacy code page, such as cp1252
sheet: null # of a workbook that has problems on several
question_column: null # null: the usual names
answer_column: null
id_column: null
options_column: null # a column, or what the names of numbered ones begin with
context_columns: [] # further parts of the question, which are put before it
ignore_columns: [] # columns to leave out, whatever they look like
answer_base: null # beside options, a gold counts from 0 or 1, or is an option's text or letter
distractors: false # true: the options are only the wrong ones, and the gold is the right one's text
answer_list: null # a list as a gold holds the parts of one answer, or spellings of it; null: the file shows which
skip_ungradable: false # true: leave out problems whose gold no answer can equal, such as N/A
shuffle_seed: 0 # orders the options of multiple-choice questions
