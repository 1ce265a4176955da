"""On a server's PYTHONPATH: prints the positions and context tokens of each step with drafts.

It ends the server if a root has one token as two children.
"""

from cpt_sgl.runtime import entry

install = entry.install


def install_and_tap():
    install()
    from cpt_sgl.runtime.cpu.attention import CpuAttention

    plan_batch = CpuAttention.init_forward_metadata

    def tapped(self, batch):
        plan_batch(self, batch)
        if batch.forward_mode.is_target_verify():
            print(f"verified {len(batch.input_ids)} {int(batch.seq_lens.sum())}", flush=True)
            drafts = batch.input_ids.view(batch.batch_size, -1)
            is_child = batch.spec_info.custom_mask.view(*drafts.shape, -1).sum(-1) == 2
            for own, children in zip(drafts, is_child, strict=True):
                assert len(own[children].unique()) == children.sum(), "a GPU would be biased"

    CpuAttention.init_forward_metadata = tapped


entry.install = install_and_tap
