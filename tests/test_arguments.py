"""What the estimator's arguments mean: their types, their rank beside a study file, and `load`."""

from datetime import date

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import ROLES, assert_same_fit, simulated

from tvcox import InputError, TimeVaryingCox


def cohort(seed=0):
    frame, random = simulated(500, 3, seed=seed), np.random.default_rng(seed)
    return frame.assign(
        grade=random.integers(1, 4, len(frame)),
        start=pd.Timestamp("2010-01-01") + pd.to_timedelta(random.integers(0, 999, 500), "D"),
    )


def test_numpy_and_pandas_values_equal_their_plain_twins():
    frame = cohort()
    plain = TimeVaryingCox(4, seed=3, smooth=0.3, penalty_order=2, event_value=1, workers=0).fit(
        frame,
        **ROLES,
        covariates=["x1", "x2", "grade"],
        constant="grade",
        times=[0.1, 0.7],
        censor_at=2.1,
        hide_small_counts=True,
        filter=[
            {"column": "start", "min": date(2010, 3, 1)},
            {"column": "grade", "keep": [1, 2, 3]},
            {"column": "x3", "max": 1},
        ],
        columns={"grade": {"rename": {"3": "high"}, "reference": "2"}, "x1": {"cuts": [0.1]}},
    )
    twin = TimeVaryingCox(
        np.int64(4),
        seed=np.uint8(3),
        smooth=np.float32(0.3),
        penalty_order=np.array(2),
        event_value=frame.event.max(),
        workers=np.int32(0),
    ).fit(
        frame,
        **{role: np.str_(name) for role, name in ROLES.items()},
        covariates=pd.Index(["x1", "x2", "grade"]),
        constant=pd.Series(["grade"]),
        times=pd.Index([0.1, 0.7], dtype="float32"),
        censor_at=np.float32(2.1),
        hide_small_counts=np.True_,
        filter=(
            {"column": "start", "min": np.datetime64("2010-03-01", "ns")},
            {"column": "grade", "keep": frame.grade.astype("category").sort_values().unique()},
            {"column": "x3", "max": np.int64(1)},
        ),
        columns={
            "grade": {"rename": {np.int64(3): np.str_("high")}, "reference": np.int64(2)},
            "x1": {"cuts": np.float32([0.1])},
        },
    )
    assert twin.summary_["options"] == plain.summary_["options"]
    assert_same_fit(plain, twin, 0)
    assert twin.test_at(np.float32(0.7)).equals(plain.test_at(0.7))
    assert twin.curves(pd.Index([1, 2])).equals(plain.curves([1, 2]))
    assert twin.predict_survival(frame[:2], np.int64(1)).equals(
        plain.predict_survival(frame[:2], 1)
    )
    with pytest.raises(InputError, match="`times`"):
        twin.curves(np.timedelta64(1, "ns"))


def test_integer_names_work_as_text_names_do():
    named = cohort()[["center", "time", "event", "x1", "grade"]]
    numbered = named.set_axis(range(5), axis=1)
    expected = TimeVaryingCox(4, **ROLES, constant="x1").fit(
        named, columns={"grade": {"reference": 2}}, filter=[{"column": "center", "exclude": "z"}]
    )
    model = TimeVaryingCox(
        4, center=0, time=np.int64(1), event=2, covariates=numbered.columns[3:], constant=3
    ).fit(numbered, columns={4: {"reference": 2}}, filter=[{"column": 0, "exclude": "z"}])
    assert model.terms_ == ["3", "4=1", "4=3"]
    assert model.score(numbered) == pytest.approx(expected.loglik_, rel=1e-7)
    assert model.plot(3).get_title() == "3"
    assert len(model.plot(numbered.columns[3:])) == 3
    plt.close("all")
