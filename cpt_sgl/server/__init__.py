"""The SGLang server: its flags, its launch, and checks of a running one."""
