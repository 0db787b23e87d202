"""New data on another scale than the study's percentages is not used in silence."""

import pytest
from scanning import patients
from support import fit

from tvcox import TvcoxWarning


def test_scores_and_predictions_warn_of_fractions():
    model = fit(patients(pra=["10%", "50%", "90%"]), basis=1)
    fractions = patients(pra=[0.1, 0.5, 0.9])
    with pytest.warns(TvcoxWarning, match="multiply them by 100"):
        model.score(fractions)
    with pytest.warns(TvcoxWarning, match="multiply them by 100"):
        model.predict_survival(fractions, times=[100])
