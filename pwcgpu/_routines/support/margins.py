"""Cutting rows into pieces, for work in which a sample depends only on those within a margin."""

from ..._backends.arrays import Array
from ..._compiler.launch import on_cuda

# On a CPU a piece's working arrays fit the second-level cache; a GPU wants many threads.
_PIECE, _PIECE_ON_GPU = 2**13, 2**6
_MARGINS = 8  # in a piece at least, so that reading them twice adds little


def cut(x: Array, margin: int) -> tuple[int, int]:
    """The number of pieces in a row of NumPy or CuPy, and their length."""
    size = x.shape[1]
    length = min(max(_PIECE_ON_GPU if on_cuda(x) else _PIECE, _MARGINS * margin), size)
    return -(-size // length), length
