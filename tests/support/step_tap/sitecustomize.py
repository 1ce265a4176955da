"""On a server's PYTHONPATH: prints the positions and context tokens of each step with drafts."""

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

    CpuAttention.init_forward_metadata = tapped


entry.install = install_and_tap
