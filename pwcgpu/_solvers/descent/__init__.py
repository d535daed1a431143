"""Solvers that improve a signal step by step."""

from ..._addresses import forwarder

__getattr__ = forwarder(__name__)
