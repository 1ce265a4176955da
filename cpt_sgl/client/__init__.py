"""Requests: the token-exact backend, HTTP, and the ledger of the server's counts."""
