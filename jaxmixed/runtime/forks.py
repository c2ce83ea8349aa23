"""JAX's threads do not survive a fork, so its work in a forked process would wait for ever."""

import os
import sys

_inherited = False


def refuse_if_forked() -> None:
    if _inherited:
        raise RuntimeError(
            "This process was forked from one that had already started JAX, which cannot run here. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool(), or use threads.'
        )


def _after_fork() -> None:
    global _inherited
    # JAX has no public way to ask this without starting it.
    _inherited = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
