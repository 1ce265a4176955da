# @package _global_
max_tokens: 128
