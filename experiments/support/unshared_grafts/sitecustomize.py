"""On a server's PYTHONPATH: its plans share prefixes, and leave each request its own grafts."""

from cpt_sgl.runtime import entry

install = entry.install


def install_without_grafts() -> None:
    install()
    from cpt_sgl.runtime.sharing import members

    assert callable(members._grafts)
    members._grafts = lambda *_: ()


entry.install = install_without_grafts
