"""The progress bar."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

Tick = Callable[[int, int | None, str], None]

# Quicker calls show no bar unless they are asked to.
_DELAY = 1.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(name: str, leave: bool) -> Any:
    with warnings.catch_warnings():
        # In a notebook with no widgets tqdm warns, and then draws a bar of text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(desc=name, leave=leave, unit="", miniters=0)


@contextmanager
def progress_bar(name: str, progress: bool | None) -> Iterator[Tick | None]:
    """What to tell how much is done, of how much, and in what words; `None` if nobody wants to know."""
    if not (_is_watched() if progress is None else progress):
        yield None
        return
    due, bar = monotonic() + (0 if progress else _DELAY), None

    def tick(done: int, total: int | None, text: str) -> None:
        nonlocal bar
        if bar is None and monotonic() < due:
            return
        if bar is None:
            bar = _open_bar(name, leave=bool(progress))
        bar.total = total
        bar.bar_format = (
            None if total else "{desc}: {n} [{elapsed}{postfix}]" if done else "{desc} [{elapsed}{postfix}]"
        )
        bar.set_postfix_str(text, refresh=False)
        bar.update(done - bar.n)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
