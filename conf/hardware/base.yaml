# One GPU, for `cpt estimate`. docs/costs.md tells where the figures come from, and `cpt doctor`
# measures them on your own.
name: my GPU
device: cuda
caveat: null # why its seconds are less sure, which each estimate then says
memory_gb: ??? # in GiB, as nvidia-smi reports it, which is less than is sold; null: a KV pool that never fills
capability: null # its compute capability, such as 8.9; null: unknown
main_memory_gb: 256 # the machine's, from which server.host_cache=auto takes its host cache

kv_read_tb_s: ??? # what decode attention reads of a 16-bit cache
kv_read_fp8_tb_s: null # the same for an fp8 cache; null: as many bytes a second
shared_read_share: 1.0 # the speed of cpt_shared's pass over shared KV, as a share of these rates; an assumption
weights_read_tb_s: ??? # what a decode step reads of the weights
attention_tflop_s: ??? # attention in a prefill
matmul_tflop_s: ??? # matrix products in a prefill
host_load_gb_s: 25 # from the host cache; an assumption

step_ms: 2.0 # a decode step's fixed cost: small kernels, sampling and scheduling
request_ms: 0.0 # what each request adds to that
draft_step_ms: 2.4 # what drafts add to a step; measured on one H100, with cpt_shared
draft_request_ms: 0.122 # what each request adds with drafts, on the host: 3.9 ms at 32 requests
shared_pass_us: 10 # what each layer adds with cpt_shared, for one more launch and a merge; an assumption
expert_layer_us: 30 # what each layer of experts adds to it, for routing, sorting and summing
expert_token_us: 20 # what each token adds to it in such a model

# With server.tp_size above 1. These hold for NVLink; over PCIe they are too hopeful.
has_nvlink: true
all_reduce_us: 7.9 # each of a layer's two all-reduces takes this, and its bytes at the rate below
all_reduce_gb_s: 177
sync_ms: 1.0 # what each doubling of the GPUs adds to a step, for waiting on each other
