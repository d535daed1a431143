"""Cutting short signals as if they were long."""

import contextlib
from unittest import mock

from pwcgpu._compiler import pieces


@contextlib.contextmanager
def cut_into(count, margin=4):
    def piece_count(x):
        return min(count, x.shape[1])

    with mock.patch.multiple(pieces, piece_count=piece_count, MARGIN=margin):
        yield
