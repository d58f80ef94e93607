"""The one sampling loop, and the studies built on it."""
