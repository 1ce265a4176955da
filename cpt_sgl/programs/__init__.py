"""The SGLang programs, and the interpreter and threads that run them."""
