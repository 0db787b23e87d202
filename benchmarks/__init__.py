"""Long studies of speed, memory and statistical behaviour. Run from the repository root."""
