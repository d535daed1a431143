"""Work that threads share."""

import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pwcgpu._backends.threads import map_shared, share


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_answers_are_taken_in_order_however_they_finish(threads):
    def square(number):
        time.sleep(0.002 * (number % 3 == 0))
        return number**2

    taken = []
    map_shared(square, range(50), threads, taken.append)
    assert taken == [number**2 for number in range(50)]


def test_an_error_on_a_helper_ends_the_others_work():
    caller, done, failed = threading.current_thread(), [], threading.Event()

    def work(items):
        for item in items:
            if threading.current_thread() is not caller:
                failed.set()
                raise OSError("no space left")
            assert failed.wait(60)
            time.sleep(0.01)
            done.append(item)

    with pytest.raises(OSError, match="no space left"):
        share(work, range(1000), 2)
    assert len(done) < 999


def test_answers_are_worked_out_during_a_slow_take_but_do_not_pile_up():
    begun, taken, taking, ahead = [], [], threading.Event(), threading.Event()

    def note(number):
        begun.append(number)
        assert number == 0 or taking.wait(30)
        if number == 3:
            ahead.set()
        return number

    def take(number):
        taking.set()
        if number == 0:
            assert ahead.wait(30)
            time.sleep(0.05)
            assert len(begun) == 4
        taken.append(number)

    map_shared(note, range(40), 2, take)
    assert taken == list(range(40))


def test_a_helper_that_never_woke_keeps_none_of_the_arrays(monkeypatch):
    def fill():
        array = np.zeros(4)
        share(lambda items: array.put(list(items), 1), range(4), 2)
        assert array.all()
        return weakref.ref(array)

    free = threading.Event()
    with ThreadPoolExecutor(1) as busy:
        monkeypatch.setattr("pwcgpu._backends.threads._pool", lambda: busy)
        busy.submit(free.wait, 60)
        try:
            assert fill()() is None
        finally:
            free.set()
