"""`least_squares` beside SciPy's on NIST's 27 nonlinear regressions, each from both of its starts.

The data and the certified values are those of NIST's Statistical Reference Datasets. Both solvers
have their defaults, and SciPy also runs with tolerances and scaling that match ours. Each is judged
by the x that comes back.
"""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import scipy.optimize
import torch
from torch import Tensor

from nltgcr_torch import least_squares

from ..data.source import DataSource
from ..study_rows import Columns, Row
from .classic import Counted

DIGITS = 4  # that count as solved
CERTIFIED = 11
MATCHED = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "max_nfev": 3000}


def rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def enso(b: Tensor, x: Tensor) -> Tensor:
    cycles = ((12, b[1], b[2]), b[3:6], b[6:])
    angles = ((2 * math.pi * x / period, c, s) for period, c, s in cycles)
    return b[0] + sum(c * angle.cos() + s * angle.sin() for angle, c, s in angles)


def gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = (height * (-(((x - at) / width) ** 2)).exp() for height, at, width in (b[2:5], b[5:]))
    return b[0] * (-b[1] * x).exp() + sum(peaks)


MODELS: dict[str, Callable[..., Tensor]] = {  # by the start of the name
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Chwirut": lambda b, x: (-b[0] * x).exp() / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle": lambda b, x: b[0] / b[1] * (-(((x - b[2]) / b[1]) ** 2) / 2).exp(),
    "Gauss": gauss,
    "Hahn": rational,
    "Kirby": rational,
    "Lanczos": lambda b, x: (-x[:, None] * b[1::2]).exp() @ b[::2],
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * (b[1] / (x + b[2])).exp(),
    "MGH17": lambda b, x: b[0] + b[1] * (-x * b[3]).exp() + b[2] * (-x * b[4]).exp(),
    "Misra1a": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * (-b[2] * z).exp(),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()),
    "Rat43": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / math.pi,
    "Thurber": rational,
}


@cache
def problems() -> dict[str, Any]:
    path = Path(__file__).parents[1] / "data" / "nist.json"
    return json.loads(path.read_text(encoding="utf-8"))["problems"]


def double(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def residuals(name: str) -> Callable[[Tensor], Tensor]:
    model = next(model for start, model in MODELS.items() if name.startswith(start))
    x, y = double(problems()[name]["x"]), double(problems()[name]["y"])
    y = y.log() if name == "Nelson" else y
    return lambda b: model(b, *x) - y


def digits(found: Tensor, certified: list[float]) -> float:
    """Of the worst entry."""
    error = (found / double(certified) - 1).abs().nan_to_num(1.0, 1.0).max().item()
    return round(min(CERTIFIED, max(0.0, -math.log10(error or 1e-99))), 1)


def measure(name: str, start: int) -> Columns:
    problem, f = problems()[name], residuals(name)
    x0, counted = double(problem["starts"][start]), Counted(f)
    ours = least_squares(f, x0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = scipy.optimize.least_squares(counted, x0.numpy())
        matched = scipy.optimize.least_squares(Counted(f), x0.numpy(), **MATCHED)
    own, their = (digits(x, problem["certified"]) for x in (ours.x, double(theirs.x)))
    return {
        "digits": own,
        "SciPy's digits": their,
        "digits of the deviations": digits(ours.covariance.diag().sqrt(), problem["deviations"]),
        "ours": ours.evaluations,
        "SciPy": counted.calls,
        "solved": own >= DIGITS,
        "SciPy solved": their >= DIGITS,
        "matched solved": digits(double(matched.x), problem["certified"]) >= DIGITS,
        "false success": ours.converged and own < DIGITS,
        "SciPy's false success": bool(theirs.success) and their < DIGITS,
    }


def rows(data: DataSource, device: torch.device) -> Iterator[Row]:
    for name in problems():
        for start in range(2):
            yield Row("fits", f"{name}, start {start + 1}", partial(measure, name, start))
