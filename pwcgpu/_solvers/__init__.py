"""How a functional is minimised: the solvers, their one loop, and the choice among them."""

from .._addresses import stand_in_for

stand_in_for(
    __name__, "complaints", "coordinates", "interior_point", "jump_path", "proximal", "result",
    "segments",
)  # fmt: skip
