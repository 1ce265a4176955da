"""Which requests a KV pool has room for. Nothing here waits, sends or knows of threads."""
