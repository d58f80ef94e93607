"""The CPU backend: compiled kernels in which each lane of a SIMD vector is one chain."""
