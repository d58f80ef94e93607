"""Exact sums over a batch of models. `choice.cheapest` picks the method."""
