"""Solvers that place or remove one jump at a time."""

from ..._addresses import forwarder

__getattr__ = forwarder(__name__)
