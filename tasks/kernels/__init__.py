"""Compiled loops. They take arrays and know nothing of files.

Shapes: n rows of a tile, E distinct event times, P terms, K basis functions of which W = degree
+ 1 are non-zero at a time, Q panels, and m nodes in a panel. docs/method.md explains the sweep.
"""
