"""Where the window update keeps its pairs: in one tensor, of which the entries hold views."""

import weakref
from collections.abc import Sequence
from contextlib import suppress

from torch import Tensor

from nltgcr_torch.plan.flat import FlatLayout
from nltgcr_torch.plan.loans import Loans, lend
from nltgcr_torch.plan.state import Entry, set_tensors, tensors_of, window_keys
from nltgcr_torch.utils.distributed import whole_shape
from nltgcr_torch.utils.tensors import state_dtype


class Pairs:
    """The rows p₀, p₁, ... and then v₀, v₁, ..., each a flat vector of all parameters."""

    def __init__(self) -> None:
        self._lasting: tuple[FlatLayout, Tensor, Loans] | None = None

    def load(self, layout: FlatLayout, entries: Sequence[Entry], m: int) -> Tensor:
        """Return the rows. If the entries' window does not fit, they are zeros."""
        keys = _keys(m)
        stored = [tensors_of(entry, "window") for entry in entries]
        if self._lasting is not None:
            last_layout, rows, loans = self._lasting
            if last_layout is layout and len(rows) == len(keys) and loans.are(_all_of(stored)):
                return rows
            loans.end()
            self._lasting = None

        rows = layout.empty(len(keys))
        for tensors, param in zip(stored, layout.params, strict=True):
            if list(tensors) != keys or tensors["p0"].shape != whole_shape(param):
                return rows.zero_()
        for key, row in zip(keys, rows, strict=True):
            layout.gather([tensors[key] for tensors in stored], out=row)
        return rows

    def store(self, layout: FlatLayout, entries: Sequence[Entry], rows: Tensor) -> None:
        """Make the entries hold the rows that `load` has returned."""
        if self._lasting is not None:
            return
        keys = _keys(len(rows) // 2)
        made: list[dict[str, Tensor]] = [{} for _ in entries]
        homes = {(param.device, state_dtype(param)) for param in layout.params}
        if len(homes) > 1:  # each parameter's state must lie beside it, so these are copies
            layout.give(made, keys, rows)
        else:
            for key, row in zip(keys, rows, strict=True):
                for tensors, view, param in zip(
                    made, layout.views(row), layout.params, strict=True
                ):
                    tensors[key] = lend(view, None, param)
            self._watch(layout, rows, made)
        for entry, tensors in zip(entries, made, strict=True):
            set_tensors(entry, "window", tensors)

    def _watch(self, layout: FlatLayout, rows: Tensor, made: list[dict[str, Tensor]]) -> None:
        pairs = weakref.proxy(self)

        def on_loss() -> None:
            with suppress(ReferenceError):
                pairs._lasting = None

        self._lasting = layout, rows, Loans(_all_of(made), on_loss)


def _keys(m: int) -> list[str]:
    return window_keys("p", m) + window_keys("v", m)


def _all_of(stored: list[dict[str, Tensor]]) -> list[Tensor]:
    return [tensor for tensors in stored for tensor in tensors.values()]
