"""From a file to a table, and from a table and a formula to a design."""
