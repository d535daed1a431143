"""Methods that work on a window round each sample."""

from ..._addresses import forwarder

__getattr__ = forwarder(__name__)
