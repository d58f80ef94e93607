"""Any generative model against the exact answer: the parts of `tb.compare`."""
