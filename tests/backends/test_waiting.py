"""A long call into NumPy does not hold up Ctrl-C."""

import _thread
import threading

import numpy as np
import pytest

from pwcgpu._backends.waiting import interruptibly

LONG = np.broadcast_to(0.0, 2**21)


def test_ctrl_c_returns_while_the_work_goes_on(ctrl_c):
    released, finished = threading.Event(), threading.Event()

    def work():
        _thread.interrupt_main()
        released.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(work, LONG)
    assert not finished.is_set()
    released.set()


def test_results_and_errors_come_back_under_the_callers_settings():
    with np.errstate(divide="ignore"):
        assert interruptibly(lambda: 1 / LONG[0], LONG) == np.inf
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        interruptibly(lambda: 1 / LONG[0], LONG)
