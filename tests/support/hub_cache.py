"""An offline cache of the hub."""

import shutil

COMMITS = {"main": "a" * 40, "tuned": "b" * 40}


def cache_model(cache, name, folder, branch):
    """Puts a copy of `folder` at that branch of the model, and returns the copy."""
    repository = cache / f"models--{name.replace('/', '--')}"
    (repository / "refs").mkdir(parents=True, exist_ok=True)
    (repository / "refs" / branch).write_text(COMMITS[branch])
    return shutil.copytree(folder, repository / "snapshots" / COMMITS[branch])
