url: null # a running server or router; null launches a server
api_key: ${oc.env:CPT_SERVER_KEY,${oc.env:CPT_API_KEY,null}} # never recorded; null: a run launches its server with a random key
confirm_model: null # your word that a server has the configured model, where we cannot tell; the refusal gives the value

# The server that we launch
host: 127.0.0.1
port: null # null: a free port, or 30000 for `cpt serve`
device: auto # auto, cpu or cuda
attention_backend: null # null: SGLang's choice on a GPU, cpt_cpu on a CPU; cpt_shared reads shared KV once
tp_size: 1
dp_size: 1
kv_tokens: null # size of a replica's KV pool; null fits it to a GPU's memory. Set it behind a router too
cpu_kv_tokens: 60000 # that size on a CPU, if kv_tokens is null; a GPU ignores it
host_cache: auto # in KV pools; 0: none; auto: on a GPU, what the run needs beyond its KV pool
cpu_weights: float32 # int8: a quarter of the memory and several times the speed; a GPU ignores it
splice: false # load the grafting plugin; method.layout=splice implies it
drafts: 0 # n-gram speculation with this many tokens a step, from 2 to 16; 4 is a good start; 0: off
args: {} # any other flag of SGLang's, such as +server.args.mem_fraction_static=0.8
start_timeout: 1800 # seconds

# Requests
timeout: 300 # seconds, plus timeout_per_token for each token asked for
timeout_per_token: 0.5
retries: 10
backoff: 1.0 # seconds before the first retry; doubles up to a minute
