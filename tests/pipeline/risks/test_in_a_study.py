"""Competing causes and sections through a study's life, and the commands that ask about risks."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import FLAGS, assert_same_fit, fit, simulated, summary, table

from tvcox import InputError, TimeVaryingCox, TvcoxWarning, load
from tvcox.pipeline.objective import Objective

pytestmark = pytest.mark.notices("unsupported", "use_score_test", "other_outcomes")

CAUSES = ["graft loss", "../=death"]
STUDY_FILE = """
data = "release.csv"
time = "time"
event = "event"
center = "center"
causes = ["graft loss", "../=death"]
basis = 4
tol = 1e-12
[sections.standardize]
column = "group"
values = ["a", "b"]
times = [0.5, 1]
[sections.profile]
periods = [0, 0.5, 2]
[sections.predict]
patients = [{ center = "C1", x1 = 0, x2 = 1, group = "b" }]
times = [1]
[sections.validation]
data = "held.csv"
times = [1]
"""


def competing(rows=1500, seed=0):
    frame, random = simulated(rows, 3, 2, seed=seed), np.random.default_rng(seed)
    return frame.assign(
        event=np.where(
            frame.event, random.choice(CAUSES, rows), random.choice(["alive", "lost"], rows)
        ),
        group=random.choice(["a", "b"], rows),
    )


@pytest.fixture
def study(cli):
    Path("files").mkdir()
    Path("files/study.toml").write_text(STUDY_FILE)
    competing().to_csv("files/release.csv", index=False)
    competing(600, seed=1).to_csv("files/held.csv", index=False)
    cli("fit", "--config", "files/study.toml", "--out", "s")


def assert_each_cause_is_its_own_fit(model, frame, **options):
    for cause in CAUSES:
        own = model.cause(cause)
        alone = fit(frame, event_value=cause, **{"basis": 4} | options)
        assert_same_fit(own, alone)
        pd.testing.assert_frame_equal(own.centers_, alone.centers_, rtol=1e-4)
        sides = ({"x1": 1}, {"x1": 0})
        pd.testing.assert_frame_equal(
            *(each.contrast(*sides, periods=[0, 1]) for each in (own, alone)), rtol=1e-5
        )


def assert_sections_are_current(model):
    asked = {
        "standardized": model.standardize("group", ["a", "b"], [0.5, 1]).estimate,
        "profile": model.profile([0, 0.5, 2]).expected,
        "validation": model.validate("files/held.csv", 1).brier,
    }
    for name, values in asked.items():
        np.testing.assert_allclose(table("s", name)[values.name], values)


def test_causes_and_sections_live_through_refresh_rerun_refit_and_rollback(cli, study):
    first = load("s")
    assert first.causes_ == first.constancy_.cause.unique().tolist() == CAUSES
    assert first.summary_["n_events"] == competing().event.isin(CAUSES).sum()
    assert_each_cause_is_its_own_fit(first, competing())
    assert_sections_are_current(first)
    page = Path("s/results/report.html").read_text("utf-8")
    for section in ("standardize", "predict", "profile", "validation"):
        assert f'<section id="{section}">' in page
    assert "not SRTR&#39;s official figures" in page

    later = competing(1700, seed=2)
    later.to_csv("files/release.csv", index=False)
    cli("refresh", "s", "--new-basis")
    assert_each_cause_is_its_own_fit(load("s"), later)
    assert_sections_are_current(load("s"))
    assert set(table("s", "changes").cause) == set(CAUSES)

    cli("rerun", "s", "--leave-out", "C3", "--new-basis")
    assert "unknown center: 'C3'" in " ".join(summary("s")["warnings"])  # In the held-out data.
    assert set(table("s", "profile").center) == {"C1", "C2"}
    cli("refit", "s", "--basis", 1)
    assert_each_cause_is_its_own_fit(load("s"), later.query("center != 'C3'"), basis=1)

    cli("rollback", "s", "--to", 1)
    load("s").save("copy")
    shutil.rmtree("s")
    pd.testing.assert_frame_equal(
        load("copy").cause(CAUSES[1]).curves(), first.cause(CAUSES[1]).curves()
    )
    assert not list(Path().rglob("*death*"))


def test_a_run_resumes_within_the_second_cause(cli, monkeypatch):
    competing().to_csv("d.csv", index=False)
    run, calls = Objective._run, []

    def interrupt(self, *arguments):
        calls.append(self.data.parts[0].cause)
        if calls.count(2) == 3:
            raise KeyboardInterrupt
        return run(self, *arguments)

    options = ["--causes", ",".join(CAUSES), "--basis", 4, "--tol", 1e-12]
    with monkeypatch.context() as patch:
        patch.setattr(Objective, "_run", interrupt)
        cli("fit", "d.csv", *FLAGS, *options, "--out", "s", code=1)
    cli("resume", "s")
    assert_each_cause_is_its_own_fit(load("s"), competing())


def test_a_refresh_may_add_or_reorder_causes_but_not_lose_one_unasked(cli):
    competing().to_csv("d.csv", index=False)
    cli("fit", "d.csv", *FLAGS, "--event-value", CAUSES[0], "--basis", 4, "--out", "s")
    for causes in (CAUSES, CAUSES[::-1]):
        cli("refresh", "s", "--causes", ",".join(causes), "--tol", 1e-12)
        assert_each_cause_is_its_own_fit(load("s"), competing())
    frame = competing()
    frame.loc[(frame.event == CAUSES[0]) & (frame.index % 3 == 0), "event"] = "graft failure"
    frame.to_csv("d.csv", index=False)
    assert "of the cause 'graft loss', a sharp drop" in cli("refresh", "s", code=2).err


def test_causes_can_be_columns_of_dates():
    frame, start = competing(), pd.Timestamp("2010-01-01")
    frame["time"] = np.ceil(frame.time * 1000)
    end = start + pd.to_timedelta(frame.time, "D")
    dates = frame.drop(columns=["time", "event"]).assign(
        start=start,
        loss=end.where(frame.event == CAUSES[0]),
        # Half of those who lose the graft die that day, and the others later.
        death=(end + pd.to_timedelta((frame.event == CAUSES[0]) * (frame.index % 2), "D")).where(
            frame.event.isin(CAUSES)
        ),
        seen=end,
    )
    follow_up = {"start": "start", "event_dates": ["death", "loss"], "censor_dates": ["seen"]}
    options = {"center": "center", "basis": 4, "tol": 1e-12, "follow_up": follow_up}
    model = TimeVaryingCox(causes=["loss", "death"], **options).fit(dates)
    for ours, cause in zip(("loss", "death"), CAUSES, strict=True):
        assert_same_fit(model.cause(ours), fit(frame, event_value=cause, basis=4))
    with pytest.raises(InputError, match="must name one of those columns"):
        TimeVaryingCox(causes=["loss", "dead"], **options).fit(dates)


def test_commands_write_the_columns_of_their_python_twins(cli, study):
    model, new = load("s"), "files/held.csv"
    twins = {
        ("standardize", "--column", "x1", "--values", "0,1", "--times", "1"): (
            model.standardize("x1", [0.0, 1.0], 1)
        ),
        ("profile", "--periods", "0,1,inf", "--threshold", 1.5): (
            model.profile([0, 1, np.inf], threshold=1.5)
        ),
        ("validate", new, "--times", "0.5,1"): model.validate(new, [0.5, 1]),
        ("predict", new, "--times", 1, "--given", 0.5): model.predict_incidence(new, 1, given=0.5),
    }
    for (command, *arguments), twin in twins.items():
        cli(command, "s", *arguments, "--out", "t.csv", "--plot", f"{command}.png")
        written = pd.read_csv("t.csv")
        assert list(written) == list(twin)
        numbers = twin.select_dtypes("number")
        np.testing.assert_allclose(written[list(numbers)], numbers)
        assert Path(f"{command}.png").stat().st_size > 5000
        assert np.size(model.plot_risks(twin)) >= 2
        pyplot.close("all")
    for section in ("survival", "standardize", "profile", "predict", "validation"):
        cli("plot", "s", "--section", section, "--out", "p.svg")
    printed = cli("contrast", "s", "--set", "x1=1", "--against", "x1=0", "--times", 1).out
    assert all(f"For the cause {cause}" in printed for cause in CAUSES)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("standardize s --column grup --values a,b --times 1", "Did you mean 'group'?"),
        ("standardize s --column group --values a,c --times 1", "has no level 'c'"),
        ("standardize s --column x1 --values 1,1.0 --times 1", "mean the same"),
        ("standardize s --column x1 --values 0,1 --times 99", "past the end of follow-up"),
        ("standardize s --column x1 --values 0,1 --times 1 --sheet a", "how to read --data"),
        ("profile s --periods 1,0", "in rising order"),
        ("profile s --threshold 0", "ratio above zero"),
        ("profile s --plot funnel.txt", "--plot must end in"),
        ("profile s --cause loss", "Its causes are 'graft loss'"),
        ("predict s files/held.csv --times 1 --given 2 --out p.csv", "not after 1"),
        ("predict s files/held.csv --times 1 --path group --out p.csv", "needs three columns"),
        ("validate s files/held.csv --times 1 --out files/held.csv", "overwrite the new data"),
        ("validate s files/held.csv --times 1 --calibration c.txt", "--calibration must end in"),
        ("plot s --section funnel --out p.png", "no section 'funnel'"),
        ("check --config files/study.toml --causes alive,dead", "has the cause 'dead'"),
        ("check --config files/study.toml --causes alive", "for one, use --event-value"),
    ],
)
def test_bad_questions_are_refused(cli, shared_study, command, message):
    for name in ("s", "files"):
        Path(name).symlink_to(shared_study / name)
    assert message in cli(*command.split(), code=2).err


@pytest.fixture(scope="module")
def shared_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("causes")
    (folder / "files").mkdir()
    (folder / "files/study.toml").write_text(STUDY_FILE)
    for name in ("release", "held"):
        competing().to_csv(folder / f"files/{name}.csv", index=False)
    model = TimeVaryingCox(config=folder / "files/study.toml")
    model.fit(folder / "files/release.csv", out=folder / "s")
    return folder


def test_one_causes_model_says_that_its_risks_leave_the_others_out(shared_study):
    model = load(shared_study / "s")
    with pytest.warns(TvcoxWarning, match="pretend that no competing event"):
        model.cause(CAUSES[0]).predict_survival(competing()[:1], 1)
    with pytest.raises(InputError, match="Fit with `causes`"):
        model.cause(CAUSES[0]).predict_incidence(competing()[:1], 1)
    with pytest.raises(InputError, match="Each cause has its own"):
        model.basis_at(1)
    scores = [own.score(competing()) for own in (model, *map(model.cause, CAUSES))]
    assert scores[0] == pytest.approx(scores[1] + scores[2]) == pytest.approx(model.loglik_)
    assert model.summary().index.names == ["cause", "term"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"a": [0, 0.6], "b": [0.5, 1]}, "Data row 2 does not start where"),
        ({"a": [0, 0.5], "b": [0.5, 0.5]}, "is not before the time column"),
        ({"a": [0, 0.5], "b": [0.5, 1], "center": ["C1", "C2"]}, "in another center"),
    ],
)
def test_a_broken_path_is_refused(shared_study, rows, message):
    path = competing()[:2].assign(who=1, center="C1").assign(**rows)
    with pytest.raises(InputError, match=message):
        load(shared_study / "s").predict_survival(path, 1, path=["who", "a", "b"])


def test_small_counts_are_hidden_in_every_output(cli):
    frame = simulated(1500, 5, 2).assign(group=lambda f: np.where(f.index < 7, "rare", "usual"))
    frame.loc[frame.index[frame.event == 1][20:27], "center"] = "tiny"
    frame.to_csv("d.csv", index=False)
    Path("s.toml").write_text("[sections.profile]\nperiods = [0, 0.1, 3]")
    cli("fit", "d.csv", *FLAGS, "--config", "s.toml", "--basis", 1, "--out", "s")
    true, hide = table("s", "profile"), "--hide-small-counts"
    is_small = true.observed.between(1, 10)
    printed = cli("profile", "s", "--periods", "0,0.1,3", hide, "--out", "p.csv", "--plot", "p.svg")
    cli("export", "s", "--tables", "tables", hide)
    for shown in map(pd.read_csv, ("p.csv", "tables/profile.csv")):
        is_hidden = shown.observed.isna()
        assert is_small.any() and is_hidden[is_small].all() and not is_hidden.all()
        assert shown[is_hidden].filter(regex="ratio|lower|upper|^p").isna().all(axis=None)
        for line in ("center", "start"):  # A single hidden count would follow from the total.
            assert (is_hidden.groupby(shown[line]).sum() != 1).all()
    for name in ("centers", "cohort", "at_risk"):
        counts = pd.read_csv(f"tables/{name}.csv").filter(["rows", "events", "at_risk"]).stack()
        assert counts.count() and not counts.between(1, 10).any()
    assert (
        pd.read_csv("tables/baseline.csv").query("center == 'tiny'").cumulative_hazard.isna().all()
    )
    assert re.findall(r"^tiny +(\S+)", printed.out, re.M) == ["·", "·"]
    for flags, is_noted in (([], False), ([hide], True)):
        cli("plot", "s", "--section", "profile", "--out", "f.svg", *flags)
        assert ("hidden for small" in Path("f.svg").read_text()) == is_noted
    drawn = load("s").plot_risks(shown[shown.start == 0]).lines
    points = sum(len(line.get_xdata()) for line in drawn if line.get_marker() == "o")
    assert points == shown[shown.start == 0].observed.count()
    cli("refit", "s", hide)
    assert table("s", "profile").observed[is_small].eq("").all()
    assert json.loads(Path("s/results/model.json").read_text())["answers"] == ["profile"]


def test_a_profile_does_not_give_away_a_few_survivors():
    frame = simulated(1500, 5, 2)
    chosen = [*frame.index[frame.event == 1][:40], *frame.index[frame.event == 0][:4]]
    frame.loc[chosen, "center"] = "four left"
    table = fit(frame, basis=1).profile(hide_small_counts=True).set_index("center")
    assert table.observed.count() == 4 and np.isnan(table.observed["four left"])


def test_one_cause_fitted_alone_warns_of_the_others():
    frame = simulated(400, 1, 2)
    assert not fit(frame, basis=1, event_value=1).warnings_
    with pytest.warns(TvcoxWarning, match="predicted risks will be too high"):
        fit(frame.assign(event=frame.event * (1 + frame.index % 2)), basis=1, event_value=1)
