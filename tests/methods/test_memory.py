"""A call's arrays go when it ends. Left to the garbage collector, those of many blocks pile up."""

import gc

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._cli.catalogue import METHODS, method_function


def arrays_in_cycles(work):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        work()
        gc.collect()
        return [each.shape for each in gc.get_referents(*gc.garbage) if type(each) is np.ndarray]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_cycle_would_be_seen():
    def work():
        cycle = [np.zeros(7)]
        cycle.append(cycle)

    assert arrays_in_cycles(work) == [(7,)]


@pytest.mark.filterwarnings("ignore")
def test_no_method_leaves_arrays_in_a_cycle():
    time, noise = np.arange(300), np.random.default_rng(0).normal(size=(3, 300))
    troubles = [0 * time, np.sin(time / 3), time / 60, 20.0 * (time % 50 == 7)]
    x = np.stack([*(steps(0, 300) + each for each in troubles), time // 15 % 2 + 0.1 * noise[0]])

    def work():
        for name in METHODS:
            method_function(name)(x)
        pwc.denoise(x[:2], channel_axis=0)

    work()  # compilers have cycles of their own
    assert arrays_in_cycles(work) == []
