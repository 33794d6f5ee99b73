"""The steps from a file or a frame to a cohort: bytes, table, roles, cells, rules."""
