"""Maximisers of the partial likelihood. They see only an `Objective`."""
