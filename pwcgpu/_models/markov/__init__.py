"""Hidden Markov models: recurring levels on a baseline, for `hmm` and for `denoise`.

`fit` is the entry. `order_selection` chooses the first states, and `training` runs Baum-Welch.
`search` then gives the shared search its moves, which change the baseline, the noise or the states.
The `ensemble` modules serve channels and rows that differ.

States are said to *tile* a drift, or slow noise, when several stand at one true level and take
turns to follow it. That raises the likelihood, so much of the search is there to undo it.
"""
