"""The request ledger, FLOPs and estimates."""
