"""The C++ compiler that the user's environment names."""

import os


def cxx_command(default: str) -> list[str]:
    """Returns its words. As for make, there may be several, such as `ccache g++`."""
    return os.environ.get("CXX", "").split() or [default]
