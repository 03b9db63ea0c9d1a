"""A progress bar on standard error, for terminals and notebooks."""

import contextlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from jaxbeta._engine.kernels import while_compiling
from jaxbeta._errors import InputError

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left{postfix}"
_SECONDS_OF_SILENCE = 10.0


def wants_progress(progress: Any) -> bool:
    if progress == "auto":
        return _in_notebook() or _on_terminal()
    if not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")
    return progress


@contextlib.contextmanager
def compile_notices(shown: bool = True) -> Iterator[None]:
    """Meanwhile, a terminal shows a line for as long as a kernel compiles."""
    while_compiling.append(hook := _compiling_line if shown and _on_terminal() else contextlib.nullcontext)
    try:
        yield
    finally:
        # From the end, as the first entry is the engine's own.
        del while_compiling[-1 - while_compiling[::-1].index(hook)]


@contextlib.contextmanager
def notice_if_slow(text: str) -> Iterator[None]:
    """Say `text` once on standard error, if there is any and the work goes on for long."""
    timer = threading.Timer(_SECONDS_OF_SILENCE, lambda: text and print(text, file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _compiling_line() -> contextlib.AbstractContextManager:
    from tqdm import tqdm

    return tqdm(desc="Compiling for data of this shape (once)", bar_format="{desc}", leave=False, **_size())


def _size() -> dict[str, Any]:
    """For a terminal that reports a size of 0, as in some containers, where tqdm would show nothing."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            return {"ncols": 100, "nrows": 20}
    return {}


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class Bar:
    """Shows the share of a job that is done. It appears with the first report."""

    def __init__(self, label: str, shown: bool) -> None:
        self._label, self._shown = label, shown
        self._bar: Any = None

    def report(self, share: float, detail: str) -> None:
        if not self._shown:
            return
        if self._bar is None:
            if _in_notebook() and importlib.util.find_spec("ipywidgets"):
                from tqdm.notebook import tqdm
            else:
                from tqdm import tqdm
            # Starting from `share` keeps compilation and resumed work out of the estimate of time left.
            options = {"bar_format": _FORMAT, "leave": False, "smoothing": 0.05, "miniters": 0} | _size()
            self._bar = tqdm(desc=self._label, total=1.0, initial=share, postfix=detail, **options)
        self._bar.set_postfix_str(detail, refresh=False)
        self._bar.update(min(share, 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
