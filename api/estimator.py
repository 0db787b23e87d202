"""The Python way in: a thin estimator over the same pipeline as the command line."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tvcox.data_schema.errors import ConvergenceWarning, InputError, TvcoxWarning
from tvcox.data_schema.spec import Spec
from tvcox.data_schema.study_file import respecify
from tvcox.pipeline import prediction
from tvcox.pipeline.inference.caveats import NOT_CONVERGED
from tvcox.pipeline.results import Results
from tvcox.pipeline.study import runs, upkeep
from tvcox.pipeline.study.store import Study, TemporaryStudy
from tvcox.tasks.context import describe_centers

from . import findings
from .arguments import overruled_nones, plain, stored_arguments, study_keys
from .parameters import Parameters, notes_given_arguments
from .report import render_summary, write_report
from .tables import as_table, column_names, is_unnamed_array, spec_and_table, with_outcome
from .wording import errors_naming_arguments, name_arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.utils import Tags

Name = str | int
Names = Name | Sequence[Name] | np.ndarray | pd.Index | None
Times = float | Sequence[float] | np.ndarray
PathLike = str | os.PathLike[str]


class TimeVaryingCox(Parameters):
    """A Cox model stratified by center, with B-spline coefficients beta(t).

    The arguments are the command line's options; `tvcox fit --help` and docs/options.md explain
    them. `config` names a study file, whose keys stand in for arguments that are not given.
    """

    _left_out: Sequence[str] = ()
    """The centers that a loaded study leaves out."""

    @notes_given_arguments
    def __init__(
        self,
        basis: int | str | None = None,
        *,
        degree: int = 3,
        knots: Sequence[float] | None = None,
        ties: str = "breslow",
        solver: str = "mmsa",
        nu: float = 0.05,
        eta: float = 0.2,
        seed: int = 0,
        smooth: str | float = "none",
        penalty: str = "difference",
        penalty_order: int = 1,
        stop: str = "score",
        tol: float | None = None,
        max_steps: int | None = None,
        folds: int = 5,
        covariance: str = "auto",
        times: Sequence[float] | None = None,
        time: Name | None = None,
        event: Name | None = None,
        event_value: Any = None,
        center: Names = None,
        entry: Name | None = None,
        weights: Name | None = None,
        weight_kind: str | None = None,
        offset: Name | None = None,
        id: Name | None = None,
        covariates: Names = None,
        constant: Names = None,
        categorical: Names = None,
        missing: str = "error",
        missing_codes: Any = None,
        columns: Mapping[Any, Mapping[str, Any]] | None = None,
        filter: Sequence[Mapping[str, Any]] | None = None,
        follow_up: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        time_column_unit: str | None = None,
        censor_at: float | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        title: str | None = None,
        hide_small_counts: bool = False,
        workers: int | None = None,
        memory_limit: str | None = None,
        cluster: PathLike | None = None,
        tls_ca_file: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        preset: str | None = None,
        config: PathLike | None = None,
    ) -> None:
        arguments = locals()
        for name in self._defaults:
            setattr(self, name, arguments[name])

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        client: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> Self:
        """Fit a pandas frame, a Dask frame, or a file, folder or glob.

        `options` are study-file keys, such as time=, event= and center=, for this call only. Tasks
        run on `client` if given; no process is started unless `workers` or `cluster` asks for it.
        With `out` the fit is stored there as a study, as `tvcox fit --out` does.
        """
        arguments = plain(self._given_arguments() | options)
        with errors_naming_arguments(arguments, data, column_names(data), out):
            data = as_table(data)
            keys = study_keys(arguments, data, has_client=client is not None)
            spec, table = spec_and_table(keys, data, y)
            notices = overruled_nones(arguments, keys, self._defaults)
            session = runs.Session(write_report, client=client)
            if out is None:
                study: Study = TemporaryStudy()
                results = runs.fit_temporary(table, spec, study, session)
            else:
                study, results = Study(out), runs.fit_study(table, spec, out, overwrite, session)
        self._adopt(study, results)
        self._note_features(data)
        self.warnings_ += notices + self._readmitted_centers()
        for message in self.warnings_:
            kind = ConvergenceWarning if message.startswith(NOT_CONVERGED) else TvcoxWarning
            warnings.warn(message, kind, stacklevel=2)
        return self

    def _note_features(self, data: Any) -> None:
        """scikit-learn's record of the columns that `fit` saw. A path has none."""
        for stale in ("n_features_in_", "feature_names_in_"):
            vars(self).pop(stale, None)
        if names := column_names(data):
            self.n_features_in_ = len(names)
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)

    def _new_table(self, data: Any) -> Any:
        """An array's columns are known only by their places, so it must be like that of `fit`."""
        table = as_table(data)
        if not is_unnamed_array(data):
            return table
        if not all(column.name.isdigit() for column in self._state()[1].manifest.coding.covariates):
            raise InputError("This model knows its columns by name. Give a frame, not an array.")
        width = table.shape[1]
        if width != getattr(self, "n_features_in_", width):
            raise InputError(  # In scikit-learn's words, which its checks look for.
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Give the columns that `fit` had."
            )
        return table

    def _readmitted_centers(self) -> list[str]:
        """Leaving a center out corrects a study's data, so no argument of its model says so."""
        fitted = self._state()[1].manifest.centers
        if not (names := [name for name in self._left_out if name in fitted]):
            return []
        return [
            f"This fit includes {describe_centers(names)}, which the loaded study leaves out. "
            "To do the same, remove those rows or exclude them with `filter`."
        ]

    def _adopt(self, study: Study, results: Results) -> None:
        self._fitted = (study, results)
        tables, summary = results.tables, results.summary
        self.terms_: list[str] = [term.name for term in results.manifest.coding.terms]
        self.tests_: pd.DataFrame = tables["tests"]
        self.global_tests_: pd.DataFrame = tables["global_tests"]
        self.effects_: pd.DataFrame = tables["effects"]
        self.coefficients_: pd.DataFrame = tables["coefficients"]
        self.baseline_: pd.DataFrame = tables["baseline"]
        self.centers_: pd.DataFrame = tables["centers"]
        self.trace_: pd.DataFrame = tables["trace"]
        self.cross_validation_: pd.DataFrame | None = tables.get("cross_validation")
        self.summary_: dict[str, Any] = summary
        self.knots_: np.ndarray = np.array(summary["interior_knots"])
        self.loglik_: float = summary["loglik"]
        self.converged_: bool = summary["converged"]
        own_text = [results.spec.model_dump(), results.manifest.source, self.terms_]
        self.warnings_: list[str] = [name_arguments(text, own_text) for text in summary["warnings"]]

    def _state(self) -> tuple[Study, Results]:
        if self.__sklearn_is_fitted__():
            return self._fitted
        message = "This model is not fitted. Call fit first."
        if "sklearn.exceptions" in sys.modules:  # Otherwise nobody can be catching its error.
            from .sklearn_types import NotFittedError

            raise NotFittedError(message)
        raise InputError(message)

    def _spec_here(self, client: Any, **changes: Any) -> Spec:
        with errors_naming_arguments():
            changes = plain(changes) | {"workers": None if client else 0}
            return respecify(self._state()[1].spec, changes)

    def summary(self) -> pd.DataFrame:
        """One row for each term: the size of its effect, and its tests."""
        return findings.term_table(self._state()[1]).drop(columns=["label", "column"])

    def curves(self, times: Times | None = None) -> pd.DataFrame:
        """beta(t) with pointwise intervals, simultaneous bands, and the test of beta(t) = 0."""
        results = self._state()[1]
        if times is None:
            return results.tables["curves"].copy()
        times = plain(times)
        self._spec_here(None, times=times)  # Refuses what is not a time.
        return results.curves.table(np.atleast_1d(np.asarray(times, float)))

    def test_at(self, time: float) -> pd.DataFrame:
        """The Wald test of no effect at one time, for each term."""
        table = self.curves([time])
        table["statistic"] = (table["estimate"] / table["se"]) ** 2
        return table[["term", "time", "estimate", "se", "statistic", "p_value", "supported"]]

    def predict_survival(self, new: Any, times: Times, *, client: Any = None) -> pd.DataFrame:
        """Survival and cumulative hazard with 95% intervals: a row for each patient and time."""
        spec = self._spec_here(client, times=times)
        notices: list[str] = []
        with errors_naming_arguments(new):
            rows = self._new_table(new)
            chunks = prediction.predict_survival(*self._state(), spec, rows, notices.append, client)
            table = pd.concat(chunks, ignore_index=True)
        for notice in notices:
            warnings.warn(name_arguments(notice, [new]), TvcoxWarning, stacklevel=2)
        return table

    def score(self, data: Any, y: Any = None, *, client: Any = None) -> float:
        """The log partial likelihood of other data, in its own risk sets. Higher is better."""
        return self.compare(data, y, client=client)["model"]

    def compare(self, data: Any, y: Any = None, *, client: Any = None) -> dict[str, float]:
        """`score` under 'model', beside that of the plain Cox model ('cox') and none ('null')."""
        spec = self._spec_here(client)
        with errors_naming_arguments(data):
            spec, table = with_outcome(spec, self._new_table(data), y)
            return prediction.held_out_loglik(self._state()[1], spec, table, client)

    def plot(self, terms: Names = None, ax: Any = None) -> "Axes | np.ndarray":
        """Hazard ratios over time. Returns one Axes for one term, else an array of them.

        By default it shows up to 12 terms, the most clearly time-varying first; given axes, as
        many as there are axes.
        """
        from .plots import plot_terms

        names = None if terms is None else [str(name) for name in np.atleast_1d(plain(terms))]
        return plot_terms(self._state()[1], names, ax)

    def report(self, path: PathLike, *, hide_small_counts: bool | None = None) -> None:
        """Write the self-contained HTML report."""
        write_report(self._state()[1], Path(path), hide_small_counts)

    def save(self, path: PathLike) -> None:
        """Store the fit as a new study, which `load` and the command line open."""
        with errors_naming_arguments(path, out="path", overwrite="fit(..., overwrite=True)"):
            upkeep.save_copy(*self._state(), path, write_report)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> "Tags":
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False, two_d_labels=True),
            input_tags=InputTags(string=True, allow_nan=self.missing == "drop"),
        )

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        twin._left_out = self._left_out
        return twin

    def _repr_html_(self) -> str | None:
        if not self.__sklearn_is_fitted__():
            return None
        results = self._fitted[1]
        summary = results.summary | {"warnings": self.warnings_}
        return render_summary(replace(results, summary=summary))


def load(path: PathLike, run: int | None = None) -> TimeVaryingCox:
    """The model of a stored study: its latest results, or those of an earlier `run`."""
    with errors_naming_arguments(path):
        study = Study.open(path)
        results = study.load(run)
        model = TimeVaryingCox(**stored_arguments(results))
    model._left_out = results.manifest.left_out
    model._adopt(study, results)
    return model
