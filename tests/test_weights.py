"""Sampling weights, clusters, and the rows of one id."""

import os

import numpy as np
from support import assert_same_fit, fit, simulated

from tvcox.tasks import risk_sets


def test_the_robust_variance_needs_no_listing_of_a_folder(monkeypatch):
    frame = simulated(900, 3, 2).assign(id=np.arange(900) % 300)
    expected = fit(frame, id="id")
    monkeypatch.setattr(risk_sets, "tile_rows", lambda n_terms: 100)
    monkeypatch.setattr(os, "listdir", lambda *_: [])
    monkeypatch.setattr("pathlib.Path.glob", lambda *_: iter(()))
    assert_same_fit(fit(frame, id="id"), expected)
