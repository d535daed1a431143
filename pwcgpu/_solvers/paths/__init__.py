"""The fits of one signal for every γ."""

from ..._addresses import forwarder

__getattr__ = forwarder(__name__)
