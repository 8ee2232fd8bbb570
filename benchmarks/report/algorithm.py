"""The page on the algorithm itself: m, momentum and Jv, and each departure from the paper."""

from collections.abc import Iterator, Sequence

from .. import config
from ..baselines.departures import DEPARTURES
from ..methods import WINDOW, arguments_in
from . import tables
from .findings import Findings
from .names import PRINTED, method_of
from .networks import TITLES
from .summary import STALE, Summary

EXPERIMENTS = ("variants", "departures")
KEY = (
    "Each cell is the best validation loss of a run, as the mean ± the standard deviation over the "
    "seeds. All rows take the same steps, at two gradients each. A difference within that "
    "deviation is a tie."
)
VARIANTS_KEY = (
    "`python -m benchmarks run variants` makes this table. Momentum is the window update's "
    "averaging, and the printed algorithm's heavy ball. Each row of the printed algorithm has its "
    "own tuned rate, and the window update is untuned."
)
DEPARTURES_KEY = (
    "`python -m benchmarks run departures` makes this table. Each row that begins with + adds one "
    "departure to the row above. The first three have tuned rates, and the rest are untuned. No "
    "row has weight decay or a schedule, and the runs are long enough to overfit."
)
OTHER_ROWS = {
    "paper": PRINTED,
    "nltgcr-window-no-sharpness:momentum=0:average=false": "+ the adapted step size and restarts",
    "nltgcr-window-no-sharpness": "+ averaging",
    WINDOW: "+ the sharpness term: the window update",
    "nltgcr-window-no-pairs": "the same with no window",
}


def page(findings: Findings) -> Iterator[str]:
    """Yield the parts of the page."""
    variants, departures = (findings.named(name) for name in EXPERIMENTS)
    if variants or departures:
        yield KEY
    if variants:
        rows = {name: _variant(name) for name in _optimizers("variants", findings)}
        header = ["method", "m", "momentum", "Jv"]
        yield from ("## m, momentum and Jv", VARIANTS_KEY, _table(header, rows, variants))
    if departures:
        rows = {name: [_departure(name)] for name in _optimizers("departures", findings)}
        yield "## From the printed algorithm to the window update"
        yield from (DEPARTURES_KEY, _table([""], rows, departures))


def _optimizers(experiment: str, findings: Findings) -> list[str]:
    return config.load(experiment, findings.budget).cases[0].optimizers


def _variant(name: str) -> list[object]:
    arguments = arguments_in(name)
    product = "torch.func.jvp" if arguments.get("jvp") == "forward" else "finite difference"
    return [method_of(name), arguments["m"], arguments["momentum"], product]


def _departure(name: str) -> str:
    return OTHER_ROWS.get(name) or f"+ {DEPARTURES[arguments_in(name)['up_to']]}"


def _table(header: list[str], rows: dict[str, list[object]], cases: Sequence[Summary]) -> str:
    """Return a row for each optimizer that has run, after its first cells, and then the length."""
    titles = [TITLES.get(case.case, case.case) for case in cases]
    body = [
        [*cells, *(_cell(case, name) for case in cases)]
        for name, cells in rows.items()
        if any(name in case.lines for case in cases)
    ]
    body.append(["length", *[""] * (len(header) - 1), *map(tables.length, cases)])
    return tables.table([*header, *titles], body)


def _cell(case: Summary, name: str) -> str:
    if name not in case.lines:
        return ""
    line = case.lines[name]
    diverged = len(line.runs) - len(line.finished)
    if diverged:
        text = f"{diverged} of {len(line.runs)} diverged"
    else:
        text = tables.with_deviation(line.values("validation").min(1).tolist(), ".3g")
    return f"{text} {STALE}" if line.is_stale else text
