"""The reading engine: from a table in any format to validated, encoded rows."""
