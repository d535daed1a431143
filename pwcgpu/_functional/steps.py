"""A regulariser between neighbours whose edges differ in price, or whose steps go one way."""

from dataclasses import dataclass
from typing import Any, Self

from .._backends.arrays import Array, namespace
from .._backends.trees import replace, static, tree_map
from .._inputs.batch import Batch
from .._inputs.edges import edge_factors
from .._inputs.rows import Rows
from .._inputs.rules import one_of
from .terms import Quantity, Regularizer

SIGNS = {"up": 1, "down": -1}


def sign_of(direction: str | None) -> int:
    if direction is not None:
        one_of("direction", direction, tuple(SIGNS))
    return SIGNS.get(direction or "", 0)


@dataclass(frozen=True, eq=False)
class Steps(Regularizer):
    """Σᵢ edge_weightsᵢ · loss(mᵢ − mᵢ₋₁), where no step may be against the `sign`."""

    edge_weights: Any = None
    sign: int = static(default=0)

    def bind(self, batch: Batch) -> Self:
        factors = None if self.edge_weights is None else edge_factors(batch, self.edge_weights)
        return replace(super().bind(batch), edge_weights=factors)

    def sums(self, rows: Rows, m: Array, quantities: tuple[Quantity, ...]) -> tuple[Array, ...]:
        xp, loss = namespace(m), tree_map(lambda number: number[:, None], self.loss)
        term, d, none = replace(self, loss=loss), m[:, 1:] - m[:, :-1], xp.zeros_like(m[:, :1])

        def shared(quantity: Quantity) -> Array:
            value = term.of_loss(xp, quantity, d)
            value = value if self.edge_weights is None else self.edge_weights[:, 1:] * value
            later = rows.mask(xp.concat([none, value], axis=1))
            total = later + self.mirror(quantity) * xp.concat([later[:, 1:], none], axis=1)
            return 0.5 * total if quantity == "energy" else total

        return tuple(map(shared, quantities))

    def curvature(self, rows: Rows, extent: Array) -> Array:
        heaviest = 1.0 if self.edge_weights is None else rows.largest(self.edge_weights)
        return heaviest * super().curvature(rows, extent)
