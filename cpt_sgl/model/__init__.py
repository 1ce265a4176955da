"""What the client knows of the model: tokenizer, chat template, shape and demo files."""
