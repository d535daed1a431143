"""Priors in nats. `python -m bench.calibrate` writes this file; do not edit it."""

SWITCH_PRICE = 2.0
"""The log odds against any one trouble in a recording."""
MARGINAL_PRICE = 8.7
"""Minus the log prior of the marginal fit, at which it wins 2% of the rows of plain steps."""
MISFIT_PRICE = 2.0
"""What a jump costs more where the filter only approximates the noise, for the best mean F1."""
