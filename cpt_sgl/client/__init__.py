"""The way to the model: tokens, requests and the server's launch."""
