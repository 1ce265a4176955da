"""Hydra config groups, installed as `cpt_sgl.conf`."""
