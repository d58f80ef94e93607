"""Estimates for a batch of models, from Markov chains and annealing."""
