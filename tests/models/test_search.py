"""The shared search: on a table of scores, and where `hmm`'s tiles must give way."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.signal import bessel, lfilter
from support.markov import chain

import pwcgpu as pwc
from pwcgpu._models.search import Trial, climb


class Place(NamedTuple):
    index: np.ndarray

    def take(self, rows):
        return Place(self.index[rows])


def test_each_row_of_a_batch_climbs_as_the_definition_says():
    scores, strides = 10 * np.random.default_rng(0).random((200, 40)), [(-1, 1), (-7, 5, 11)]

    def neighbourhood(moves):
        def trials(at):
            (some,) = np.nonzero(at.is_open)
            row, old = at.row[some], at.model.index[some]
            for move in moves:
                new = (old + move) % 40
                yield Trial(move, some, Place(new), scores[row, new] - scores[row, old])

        return trials

    def alone(score, place=0):
        for moves in strides:
            best = max(((place + move) % 40 for move in moves), key=score.__getitem__)
            if score[best] > score[place] + 0.5:
                return alone(score, best)
        return place

    found, start = np.full(200, -1), Place(np.zeros(200, int))
    for at in climb(start, np.arange(200), [neighbourhood(each) for each in strides], 99):
        assert (found[at.row] == -1).all()
        found[at.row[at.is_open]] = at.model.index[at.is_open]
    assert found.tolist() == [alone(score) for score in scores]


TROUBLES = {
    "slow response": lambda steps, rng: lfilter([0.5], [1, -0.5], steps) + rng.normal(size=1500),
    "filter": lambda steps, rng: lfilter(*bessel(4, 0.4), steps + rng.normal(size=1500)),
    "slow noise": lambda steps, rng: steps + lfilter([0.44], [1, -0.9], rng.normal(size=1500)),
    "slow noise and outliers": lambda steps, rng: (
        TROUBLES["slow noise"](steps, rng) + (rng.random(1500) < 0.01) * rng.normal(0, 30, 1500)
    ),
    "heavy tails": lambda steps, rng: steps + rng.standard_t(2.5, 1500),
}


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("sign", [1, -1])
def test_high_steps_get_no_states_for_their_blur_or_their_noise(trouble, sign):
    steps = chain(4, 1500, [0, 15, 38], dwell=90)[0]
    steps -= steps[0]  # the filters start at rest
    fit = pwc.hmm(sign * TROUBLES[trouble](steps, np.random.default_rng(5)))
    assert fit.params["k"] == 3
    assert abs(len(fit.jumps()) - np.count_nonzero(np.diff(steps))) <= 1
