"""The steps of a model: their price, their dwells, their edges, and those that channels share."""
