name: qwen3_4b
path: Qwen/Qwen3-4B-Thinking-2507 # any hub id or folder
context_length: null # null: the server's
trust_remote_code: false
