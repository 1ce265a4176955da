"""On a CPU server's PYTHONPATH: for each decode step, writes a line to the file CPT_PLAN_LOG.

It has the tokens of the step's contexts, and those that `cpt_shared` would load by the same plan,
for Qwen3-4B on an H100. Triton's interpreter would take hours to run such batches itself.
"""

import os
from typing import Any

from cpt_sgl.runtime import entry

install = entry.install


def install_and_tap() -> None:
    install()
    from cpt_sgl.runtime.cpu.attention import CpuAttention
    from cpt_sgl.runtime.gpu.work import divide
    from cpt_sgl.runtime.sharing.members import members_of

    plan_batch = CpuAttention.init_forward_metadata
    log = open(os.environ["CPT_PLAN_LOG"], "a", buffering=1)  # noqa: SIM115, PTH123

    def tapped(self: Any, forward_batch: Any) -> None:
        plan_batch(self, forward_batch)
        if forward_batch.forward_mode.is_decode():
            lengths = forward_batch.seq_lens.tolist()
            plan = self._planner.plan(members_of(self._runner, lengths, range(len(lengths))))
            saved = divide(plan, lengths, group=4, programs=(66, 33)).saved
            print(sum(lengths), sum(lengths) - saved, file=log)

    CpuAttention.init_forward_metadata = tapped  # type: ignore[method-assign]


entry.install = install_and_tap
