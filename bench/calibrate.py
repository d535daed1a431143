"""`python -m bench.calibrate` measures the priors of `denoise`, and writes `_models/priors.py`.

It uses only recordings with seeds below `unseen.FIRST_SEED`, on which the benchmark starts.
"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import pwcgpu as pwc
from pwcgpu._models import priors
from pwcgpu._models.state_space import jumps, selection

from . import recordings
from .recordings import Recording
from .unseen import recording_scores

_SEEDS, _SCORED = 2000, 240
_MISFIT_PRICES = (0.0, 0.5, 1.0, 1.5, 2.0)
_FALSE_WINS = 0.02
_PAGE = '''"""Priors in nats. `python -m bench.calibrate` writes this file; do not edit it."""

SWITCH_PRICE = {switch:.1f}
"""The log odds against any one trouble in a recording."""
MARGINAL_PRICE = {marginal:.1f}
"""Minus the log prior of the marginal fit, at which it wins 2% of the rows of plain steps."""
MISFIT_PRICE = {misfit:.1f}
"""What a jump costs more where the filter only approximates the noise, for the best mean F1."""
'''


def switch_price(drawn: list[Recording]) -> float:
    share = np.mean([len(each.troubles) for each in drawn]) / len(recordings.TROUBLES)
    return math.log((1 - share) / share)


def marginal_price(drawn: list[Recording]) -> float:
    """Every recording with no trouble is given the marginal fit, whatever its diagnostics."""
    gains, with_hums = [], selection._with_hums

    def recorded(rows: Any, old: Any, *others: Any) -> Iterator[Any]:
        for row, found in with_hums(rows, old, *others):
            gains.extend(found.score + priors.MARGINAL_PRICE - old.score[row])
            yield row, found

    always = {"is_worth_trying": lambda _, wish: wish < 0, "_with_hope": lambda _, old: old}
    with mock.patch.multiple(selection, _with_hums=recorded, **always):
        pwc.denoise([each.x for each in drawn if not each.troubles])
    return float(np.quantile(gains, 1 - _FALSE_WINS))


def misfit_price(drawn: list[Recording]) -> float:
    """The highest that is within a standard error of the best, on the rows that it can affect.

    Mean F1 is flat in it, and a higher price leaves more rows with no false jump.
    """
    fits = pwc.denoise([each.x for each in drawn])
    drawn = [each for each, fit in zip(drawn, fits, strict=True) if fit.params["marginal"]]
    table = []
    for price in _MISFIT_PRICES:
        with mock.patch.object(jumps, "MISFIT_PRICE", price):
            table.append(recording_scores(drawn))
    losses = table[np.mean(table, axis=1).argmax()] - np.array(table)
    is_as_good = losses.mean(axis=1) <= losses.std(axis=1) / len(drawn) ** 0.5
    return _MISFIT_PRICES[np.flatnonzero(is_as_good)[-1]]


def main() -> None:
    warnings.simplefilter("ignore", pwc.FitWarning)
    drawn = [recordings.draw(seed) for seed in range(_SEEDS)]
    page = _PAGE.format(
        switch=switch_price(drawn),
        marginal=marginal_price(drawn),
        misfit=misfit_price(drawn[:_SCORED]),
    )
    Path(priors.__file__).write_text(page, encoding="utf-8")
    print(page)


if __name__ == "__main__":
    main()
