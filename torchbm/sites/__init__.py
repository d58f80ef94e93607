"""What a model's sites are: their labels, their states, and the spins that hold those."""
