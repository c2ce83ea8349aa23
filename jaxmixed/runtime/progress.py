"""A progress bar for long work, shown on a terminal or in a notebook and nowhere else."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, description: str, show: bool | None = None) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances the bar. With `show=None` it appears only after two seconds."""
    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (in_notebook or on_terminal if show is None else show):
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=description, delay=0 if show else 2, leave=False) as bar:
        yield bar.update
