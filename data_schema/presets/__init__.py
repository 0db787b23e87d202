"""Study files for registry extracts."""
