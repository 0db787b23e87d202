"""--smooth select: each effect is constant unless the data say otherwise, and the score test.

A curve is its average over events plus a deviation, whose coordinates are the K - 1 differences
of its coefficients. docs/method.md gives the model.
"""
