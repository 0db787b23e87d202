"""From Arrow columns to text, numbers and dates."""
