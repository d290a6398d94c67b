"""Progress on stderr: a bar in a terminal, and a line per stage in a log."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_BAR_WIDTH = 20


@contextlib.contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    console = Console(stderr=True, quiet=quiet, highlight=False, markup=False)
    if quiet or not console.is_terminal:
        yield _logger(console)
        return
    stage_column = TextColumn("{task.description}", markup=False)
    columns = (stage_column, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("Starting", total=None)
        # Falling just short keeps the clock running when a stage ends.
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total + 1e-6
        )


def _logger(console: Console) -> Callable[[str, int, int], None]:
    shown = set()

    def log(stage: str, done: int, total: int) -> None:
        filled = _BAR_WIDTH * done // max(total, 1)
        if (mark := (stage, 4 * filled // _BAR_WIDTH)) not in shown:
            shown.add(mark)
            console.print(f"[{'#' * filled:.<{_BAR_WIDTH}}] {stage} {done}/{total}", soft_wrap=True)

    return log
