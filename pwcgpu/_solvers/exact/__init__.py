"""Solvers that find the global minimum."""

from ..._addresses import forwarder

__getattr__ = forwarder(__name__)
