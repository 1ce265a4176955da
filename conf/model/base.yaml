name: ???
path: ??? # any hub id or folder
revision: null # a branch, tag or commit of a hub model; null: main
context_length: null # null: the server's
trust_remote_code: false
template_args: {} # for the chat template, as in +model.template_args.enable_thinking=true
chat_template: null # a Jinja file, in place of the model's own
thinking: null # null: found in the template; or {open: ..., close: ...}
date: "2026-01-01" # what a template takes for today; null: the real date
