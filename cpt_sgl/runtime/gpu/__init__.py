"""`cpt_shared`: decoding in Triton that reads shared KV once."""
