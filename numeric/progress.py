"""A progress bar on standard error, shown only on a terminal and only once work drags on.

It shows the main thread's work alone. Another thread draws it, so that it appears and moves during
one long step too. Where tasks are nested, it shows the outermost one that has steps to count.
"""

import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 0.5


@dataclass(eq=False)
class _Task:
    description: str
    total: int | None
    done: int = 0


_tasks: list[_Task] = []


@contextmanager
def working(description: str, total: int | None = None) -> Iterator[_Task]:
    """Mark a stretch of work, of `total` steps or of unknown length."""
    task, finished = _Task(description, total), threading.Event()
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not on_terminal or threading.current_thread() is not threading.main_thread():
        yield task
        return
    painter = None
    _tasks.append(task)
    if _tasks[0] is task:
        painter = threading.Thread(target=_paint, args=(finished,), daemon=True)
        painter.start()
    try:
        yield task
    finally:
        _tasks.remove(task)
        finished.set()
        if painter is not None:
            painter.join()


def track(items: Collection[Item], description: str) -> Iterator[Item]:
    """Yield the items, counting them as steps."""
    with working(description, len(items)) as task:
        for item in items:
            yield item
            task.done += 1


def _paint(finished: threading.Event) -> None:
    if finished.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        line = bar.add_task("", total=None)
        while not finished.wait(0.1):
            for task in sorted(_tasks[:], key=lambda task: task.total is None)[:1]:
                bar.tasks[line].total = task.total
                bar.update(line, description=task.description, completed=task.done)
