"""Draw data, train machines, and compare them with the exact one."""
