"""Time against size."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness.case import CVXLAP
from benchmarks.harness.measure import TOLERANCES
from benchmarks.harness.race import Race
from benchmarks.workloads import Portfolio


def _nodes(race: Race) -> int:
    return race.data.periods if isinstance(race.data, Portfolio) else race.data.laplacian.shape[0]


def _best_seconds(race: Race, solver: str) -> float | None:
    rows = [row for row in (race.ours, *race.singles) if row.contender.solver == solver and row.accurate]
    return min((row.seconds for row in rows), default=None)


def time_against_size(series: dict[str, list[Race]], path: Path) -> None:
    figure = Figure(figsize=(4 * len(series), 3.8), layout="constrained")
    for ax, (title, races) in zip(figure.subplots(1, len(series)), series.items(), strict=True):
        for color, solver in enumerate((CVXLAP, *TOLERANCES)):
            points = [(_nodes(race), seconds) for race in races if (seconds := _best_seconds(race, solver))]
            if points:
                ax.loglog(*zip(*points, strict=True), "o-", color=f"C{color}", label=solver)
        ax.set(title=title, xlabel="Nodes", ylabel="Seconds, end to end")
        ax.tick_params(which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
        ax.legend()
    figure.supxlabel("Each solver's fastest accurate run. Runs that were stopped are not drawn.", fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
