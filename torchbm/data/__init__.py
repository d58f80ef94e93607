"""From the data that users bring to one checked table: see `table.observations`."""
