"""Progress bars for long work: in a terminal or a notebook, and never in a pipe."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_QUIET_SECONDS = 1.0  # short work shows nothing
_REDRAW_SECONDS = 0.1


def _stream() -> TextIO | None:
    if os.environ.get("DASK_SKETCH_PROGRESS") == "0":
        return None
    ipython = sys.modules.get("IPython")
    if ipython and getattr(ipython.get_ipython(), "kernel", None):
        return sys.stdout  # a notebook paints stderr as an error
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None


def is_visible() -> bool:
    """Whether a bar would be seen."""
    return _stream() is not None


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share of the work done, from 0 to 1."""
    stream = _stream()
    if stream is None:
        yield lambda share: None
        return
    from tqdm import tqdm

    size = shutil.get_terminal_size()  # tqdm draws nothing on a terminal that reports no size
    bar = tqdm(
        total=1.0,
        desc=label,
        file=stream,
        delay=_QUIET_SECONDS,
        mininterval=_REDRAW_SECONDS,
        miniters=0,
        ncols=min(size.columns, 80) - 1,
        nrows=size.lines,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
    with bar:
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
        bar.update(1.0 - bar.n)
