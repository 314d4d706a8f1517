"""Progress on standard error: a bar in a terminal, and plain lines with times elsewhere."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyspark import SparkContext
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

# Both chosen by hand.
_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_REDRAWS = 0.25


def say(message: str) -> None:
    """Print a line to standard error, with the time unless that is a terminal."""
    prefix = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%d %H:%M:%S ")
    print(prefix + message, file=sys.stderr, flush=True)


def _task_counts(context: SparkContext) -> tuple[int, int]:
    """How many tasks of the running stages are done, and how many there are."""
    tracker = context.statusTracker()
    stages = [info for stage in tracker.getActiveStageIds() if (info := tracker.getStageInfo(stage))]
    return sum(info.numCompletedTasks for info in stages), sum(info.numTasks for info in stages)


@contextmanager
def progress(context: SparkContext, title: str) -> Iterator[Callable[[str], None]]:
    """Show a step, whose bar follows Spark's running tasks. Call the result to say how far the step is."""
    terminal = sys.stderr.isatty()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), disable=not terminal)
    task = bar.add_task(title, total=None)
    finished = threading.Event()
    text = title

    def tell(detail: str) -> None:
        nonlocal text
        text = f"{title}: {detail}"

    def watch() -> None:
        while not finished.wait(_SECONDS_BETWEEN_REDRAWS if terminal else _SECONDS_BETWEEN_LINES):
            done, total = _task_counts(context)
            if terminal:
                # Short of the total, so that the clock runs on between stages.
                bar.update(task, description=text, completed=done, total=total + 0.01)
            else:
                say(f"{text} ({done} of {total} tasks)" if total else text)

    watcher = threading.Thread(target=watch, daemon=True)
    if terminal:
        bar.start()
    else:
        say(title)
    watcher.start()
    try:
        yield tell
    finally:
        finished.set()
        watcher.join()
        if terminal:
            bar.update(task, description=title, completed=1, total=1)
            bar.stop()
