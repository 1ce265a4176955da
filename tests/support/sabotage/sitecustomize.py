"""On a server's PYTHONPATH: while the file CPT_TEST_SABOTAGE exists, grafts are off by one,
the host cache loses one layer's values, and `cpt_shared` loses the end of each shared span.
"""

import os
from pathlib import Path

from cpt_sgl.runtime import entry
from cpt_sgl.runtime.switches import SHARED_SWITCH

install = entry.install


def is_on():
    return Path(os.environ["CPT_TEST_SABOTAGE"]).exists()


def install_and_sabotage():
    install()
    from sglang.srt.mem_cache.pool_host import mha

    from cpt_sgl.runtime.splice.graft import Grafter

    copy, transfer = Grafter._copy, mha.transfer_kv_direct

    def misplace(self, source, target, shift):
        copy(self, source, target, shift + is_on())

    def lose(src_layers, dst_layers, src_indices, dst_indices, page_size):
        transfer(src_layers, dst_layers, src_indices, dst_indices, page_size)
        if is_on() and len(dst_layers) > 2:
            dst_layers[-1][dst_indices] = 0

    Grafter._copy, mha.transfer_kv_direct = misplace, lose
    if os.environ.get(SHARED_SWITCH):
        from cpt_sgl.runtime.gpu import kernels

        attend = kernels._attend_with_torch

        def shorten(queries, keys, values, reads, scale):
            if reads.most_queries > 1 and is_on():
                reads = reads._replace(lengths=(reads.lengths - 8).clamp(min=1))
            return attend(queries, keys, values, reads, scale)

        kernels._attend_with_torch = shorten


entry.install = install_and_sabotage
