"""The hot loops, on plain arrays: one module for each backend behind one interface."""
