"""From a table in any row order to partitions by center."""
