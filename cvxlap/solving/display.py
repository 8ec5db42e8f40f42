"""The progress display of `verbose=True`, and the tables that notebooks show."""

import html
import time
from collections.abc import Callable, Sequence

from cvxlap.results import Record
from cvxlap.solving.result import Result

_SECONDS_BETWEEN_LINES = 0.5


class Progress:
    def __init__(self, verbose: bool) -> None:
        self._verbose, self._shown = verbose, time.perf_counter()
        self._unshown: Record | None = None
        self._algorithm, self._has_shown_presolve = "", False

    def _say(self, line: str) -> None:
        if self._verbose:
            print(line, flush=True)
            self._shown = time.perf_counter()

    def _is_due(self) -> bool:
        return time.perf_counter() - self._shown > _SECONDS_BETWEEN_LINES

    def start(self, nodes: int, entries: int, strength: float) -> None:
        self._say(f"cvxlap: {nodes:,} nodes, {entries:,} coupled entries, strength {strength:g}")

    def compiled(self, done: int, total: int) -> None:
        if done == total or self._is_due():
            self._say(f"compiling: {done:,}/{total:,} {'blocks' if total > 1 else 'model'}")

    def found(self, what: str, describe: Callable[[], str]) -> None:
        if self._verbose:
            self._say(f"{what}: {describe()}")

    def removed(self, describe: Callable[[], str]) -> None:
        if not self._has_shown_presolve:
            self.found("presolve", lambda: f"removed {describe()}")
        self._has_shown_presolve = True

    def chose(self, method: str, reason: str) -> None:
        self._say(f"method: {method}, because {reason}")

    def iteration(self, record: Record) -> None:
        if record.iteration == 1:
            self._say(f"{'iter':>6} {'objective':>16} {'residual':>10} {'seconds':>8}  algorithm")
        self._unshown = record
        if record.iteration <= 5 or record.algorithm != self._algorithm or self._is_due():
            self._show_iteration()

    def _show_iteration(self) -> None:
        record, self._unshown = self._unshown, None
        if record is not None:
            self._algorithm = record.algorithm
            numbers = f"{record.objective:>16.8e} {record.residual:>10.2e} {record.elapsed:>8.2f}"
            self._say(f"{record.iteration:>6} {numbers}  {record.algorithm}")

    def finish(self, result: Result) -> None:
        self._show_iteration()
        self._say(text_table(summary(result)))


def summary(result: Result) -> list[tuple[str, str]]:
    stats = result.stats
    return [
        ("status", result.status),
        ("value", f"{result.value:.9g}"),
        ("iterations", f"{stats.num_iters} ({stats.algorithm})"),
        ("kernels", ", ".join(f"{name} ({count:,} nodes)" for name, count in stats.kernels.items())),
        ("executor", stats.executor + (f" ({stats.workers} workers)" if stats.workers > 1 else "")),
        ("time", f"{stats.setup_time:.3f} s setup, {stats.solve_time:.3f} s solving"),
    ]


def text_table(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows)


def html_table(title: str, rows: Sequence[tuple[str, str]]) -> str:
    def text(words: str) -> str:
        # Notebooks would typeset what lies between dollar signs.
        return html.escape(words).replace("$", "<span>$</span>")

    cells = "".join(f"<tr><th>{text(name)}</th><td>{text(value)}</td></tr>" for name, value in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{text(title)}</caption>{cells}</table>'
