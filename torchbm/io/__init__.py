"""Files, and other libraries' objects. `dimod` and `sklearn` are imported only when asked for."""
