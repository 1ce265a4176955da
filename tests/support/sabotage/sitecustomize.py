"""On a server's PYTHONPATH: while the file CPT_TEST_SABOTAGE exists, grafts are off by one."""

import os
from pathlib import Path

from cpt_sgl.runtime import entry

install = entry.install


def install_and_sabotage():
    install()
    from cpt_sgl.runtime.splice.graft import Grafter

    copy = Grafter._copy

    def misplace(self, source, target, shift):
        copy(self, source, target, shift + Path(os.environ["CPT_TEST_SABOTAGE"]).exists())

    Grafter._copy = misplace


entry.install = install_and_sabotage
