"""From Python, messages name arguments. Commands and the user's own text stay as they are."""

import re

import pytest
from support import ROLES, fit, simulated

from tvcox import DamagedPartitionError, InputError, TimeVaryingCox, TvcoxWarning, load
from tvcox.wording import name_arguments


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Raise --max-steps.", "Raise `max_steps`."),
        ("Check --event and --event-value.", "Check `event` and `event_value`."),
        ("Use --decimal . or --decimal ,", 'Use `decimal="."` or `decimal=","`'),
        ("--workers 0 runs here", "`workers=0` runs here"),
        ("--basis cv and --basis must", '`basis="cv"` and `basis` must'),
        (
            "use --solver mmsa-stepwise --covariance block, which",
            'use `solver="mmsa-stepwise"`, `covariance="block"`, which',
        ),
        (
            "each term's block (--covariance block), or the terms' own",
            "each term's block (`covariance=\"block\"`), or the terms' own",
        ),
        (
            "Use tvcox refresh or tvcox resume on it, choose another --out, or give --overwrite.",
            "Use tvcox refresh or tvcox resume on it, choose another `out`, or give "
            "`overwrite=True`.",
        ),
        (
            "Run tvcox rerun /s --center A,B. Or raise --tol.",
            "Run tvcox rerun /s --center A,B. Or raise `tol`.",
        ),
    ],
)
def test_flags_become_arguments(message, expected):
    assert name_arguments(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "Column '--time' and \"it's --basis\" are constant.",
        "Cannot read /data/--time/a--basis.csv or --time.csv.",
        "Repair it with:\n  tvcox rerun '/my study' --center 'A, B' --data DATA",
        "Then run: tvcox check --config study.toml",
        "Choose the knots anew with: tvcox refresh STUDY --new-basis",
        "sbatch: unrecognized option --partition",
    ],
)
def test_commands_and_quoted_text_stay(message):
    assert name_arguments(message) == message


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"time": None}, "time column with `time`"),
        ({"nu": 0}, "`nu`: "),
        ({"basis": 3}, "`basis` must be at least 4 for degree 3; raise it or lower `degree`"),
        ({"event_value": 7}, "Check `event` and `event_value`"),
        ({"covariates": ["x1", "time"]}, "Take it out of `covariates`"),
    ],
)
def test_errors_of_a_fit_name_arguments(options, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        fit(simulated(300), **options)


def test_warnings_name_arguments_and_the_stored_study_keeps_its_flags(tmp_path):
    frame = simulated(300).rename(columns={"x1": "dose --time"})
    frame.loc[0, "dose --time"] = None
    with pytest.warns(TvcoxWarning) as caught:
        model = TimeVaryingCox(1, folds=3, missing="drop", **ROLES).fit(frame, out=tmp_path / "s")
    for shown in ([str(w.message) for w in caught], load(tmp_path / "s").warnings_):
        assert "`folds` has no effect without cross-validation." in shown
        assert any("dose --time" in text for text in shown)
    assert {w.filename for w in caught} == {__file__}
    assert "--folds" not in model._repr_html_()
    assert "--folds has no effect without cross-validation." in model.summary_["warnings"]


def test_other_methods_name_their_own_arguments(tmp_path):
    frame, study = simulated(300), tmp_path / "my --center study"
    model = TimeVaryingCox(1, **ROLES).fit(frame, out=study)
    with pytest.raises(InputError, match="^`times`"):
        model.curves([-1])
    with pytest.raises(InputError, match='`missing="drop"`'):
        model.score(frame.assign(x1=frame.x1.shift()))
    with pytest.raises(InputError, match="my --center study already.*another `path`"):
        model.save(study)
    next((study / "partitions").iterdir()).write_bytes(b"")
    with pytest.raises(DamagedPartitionError, match=r"tvcox rerun '.*' --damaged --data DATA"):
        model.predict_survival(frame, 1)
