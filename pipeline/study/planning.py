"""Decides which centers a fit, a refresh or a rerun must write, and writes them."""

from collections import defaultdict
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from ...data_schema.coding import Coding
from ...data_schema.cohort import LEFT_OUT, Scope
from ...data_schema.errors import InputError, listed, suggestion
from ...data_schema.layout import Layout
from ...data_schema.manifest import Manifest
from ...data_schema.verdicts import refuse_vanished_levels
from ...tasks.context import describe_centers
from ..execution.resources import Resources
from ..fitting import demand_of, estimate_demand
from ..ingest.release import Release, read_release, source_checksum
from ..progress import Progress
from .changes import center_changes
from .request import Plan, RunRequest
from .store import Study

CORRECTED = "Net change from rerunning centers"


@dataclass
class Planner:
    study: Study
    request: RunRequest
    progress: Progress

    def _read(
        self,
        data: Any,
        coding: Coding | None = None,
        scope: Scope = Scope(),  # noqa: B008
    ) -> AbstractContextManager[Release]:
        spec, resources = self.request.spec, Resources.of(self.request.spec)

        def refuse_oversized(layout: Layout) -> None:
            """From the header alone: each column makes at least one term."""
            P, constant = len(layout.covariates), len(layout.constant)
            if spec.stop == "score":
                demand_of(spec, P, P - constant, spec.degree + 1, 0).require_of(resources)

        scratch = self.study.pending
        return read_release(
            data, spec, scratch, resources, self.progress, coding, scope, refuse_oversized
        )

    def _write(
        self, release: Release, names: list[str], manifest: Manifest, least: int = 1
    ) -> None:
        spec = self.request.spec
        estimate_demand(spec, manifest).require_of(Resources.of(spec))
        release.write(names, self.study.partitions, manifest.n_rows, least)

    def fit(self, data: Any, temporary: bool = False) -> Plan:
        """A temporary study is never rerun by center, so its small centers share larger files."""
        checksum = None if temporary else source_checksum(data)
        with self._read(data) as release:
            manifest = release.manifest
            manifest.source_checksum = checksum
            least = max(2048, manifest.n_rows // 2) if temporary else 1
            self._write(release, list(manifest.centers), manifest, least)
        return Plan(manifest=manifest, rebuilt=list(manifest.centers))

    def refresh(self, old: Manifest, must_refit: bool) -> Plan | None:
        """Returns None if the release changes nothing."""
        request, data = self.request, self._source(self.request.data or old.source)
        if not request.new_levels:
            self.study.require_intact(old)
        checksum = source_checksum(data)
        if checksum == old.source_checksum and not must_refit:
            return None
        coding = None if request.new_levels else old.coding
        with self._read(data, coding, Scope(left_out=old.left_out)) as release:
            new = release.manifest
            new.source_checksum = checksum
            recoded = new.coding.terms != old.coding.terms
            damaged = set(self.study.damaged_centers(old)) if request.new_levels else set()
            notices = [] if recoded or damaged else _carry_corrections(old, new)
            changes = center_changes(old, new)
            if not any(changes.values()) and not must_refit:
                return None
            notices += self._judge_losses(old, new, changes["removed"])
            refuse_vanished_levels(release.tally, new.coding)
            rebuilt = set(new.centers if recoded else changes["added"] + changes["changed"])
            rebuilt |= damaged & new.centers.keys()
            for name in new.centers.keys() - rebuilt:
                new.centers[name] = old.centers[name]
            self._write(release, sorted(rebuilt), new)
        if lost := [n for n in sorted(rebuilt) if n in old.centers and old.centers[n].replaces]:
            notices.append(
                f"The release replaces the earlier correction of {describe_centers(lost)}."
            )
        return Plan(manifest=new, rebuilt=sorted(rebuilt), notices=notices)

    def _judge_losses(self, old: Manifest, new: Manifest, removed: list[str]) -> list[str]:
        losses = {"rows": (old.n_rows, new.n_rows), "events": (old.n_events, new.n_events)}
        for what, (before, after) in losses.items():
            if after < before * (1 - self.request.max_drop) and not self.request.accept_changes:
                raise InputError(
                    f"The release has {after:,} {what}, a sharp drop of {1 - after / before:.0%} "
                    f"from {before:,}. It may be truncated, so it was not published. If the drop "
                    "is intended, refresh with --accept-changes."
                )
        return [f"The release no longer has {describe_centers(removed)}."] if removed else []

    def rerun(self, old: Manifest) -> Plan:
        request = self.request
        damaged = self.study.damaged_centers(old)
        asked = sorted({*request.centers, *(damaged if request.damaged else ())})
        self._check_names(old, asked)
        if set(damaged) - {*asked, *request.leave_out}:
            self.study.require_intact(old)
        new = old.model_copy(deep=True)
        for name in request.leave_out:
            new.excluded[LEFT_OUT] = new.excluded.get(LEFT_OUT, 0) + new.centers.pop(name).rows
        new.left_out = sorted({*old.left_out, *request.leave_out} - set(asked))
        by_source = defaultdict(list)
        for name in asked:
            # A repair must not undo a correction, so it reads the file that the center came from.
            earlier = old.centers[name].corrected_from if name in damaged else None
            by_source[self._source(request.data or earlier or old.source)].append(name)
        notices = [
            n for data, names in by_source.items() for n in self._rebuild(data, names, old, new)
        ]
        if not new.n_events:
            raise InputError(
                "That would leave no events to fit. Keep at least one center with events."
            )
        new.centers = dict(sorted(new.centers.items()))
        new.excluded.pop(CORRECTED, None)
        if net := new.rows_read - sum(new.excluded.values()) - new.n_rows:
            new.excluded[CORRECTED] = net
        if set(asked) & set(old.left_out) or any(
            center_changes(old, new)[k] for k in ("added", "changed")
        ):
            new.source_checksum = None
        correction = {
            "centers": asked,
            "left_out": request.leave_out,
            "data": request.data,
            "note": request.note,
            **center_changes(old, new),
        }
        return Plan(manifest=new, rebuilt=asked, notices=notices, correction=correction)

    def _rebuild(self, data: str, names: list[str], old: Manifest, new: Manifest) -> list[str]:
        with self._read(data, old.coding, Scope(only=frozenset(names))) as release:
            found = release.manifest.centers
            if absent := [name for name in names if name not in found]:
                known = absent[0] in old.centers
                hint = (
                    " To drop a center, use --leave-out."
                    if known
                    else suggestion(absent[0], old.centers)
                )
                raise InputError(f"{data} has no usable rows of {describe_centers(absent)}.{hint}")
            new.centers |= found
            self._write(release, names, new)
        for name in names if data != old.source else ():
            before = old.centers.get(name)
            found[name].corrected_from = data
            found[name].replaces = (before.replaces or before.content) if before else "absent"
        undone = [
            n for n in names if data == old.source and n in old.centers and old.centers[n].replaces
        ]
        notices = [
            f"The source replaces the earlier correction of {describe_centers(undone)}."
        ] * bool(undone)
        return notices + [
            n
            for n in release.manifest.notices
            if "In other centers" not in n and n not in old.notices
        ]

    def _check_names(self, old: Manifest, asked: list[str]) -> None:
        request = self.request
        if not asked and not request.leave_out:
            raise InputError(
                "No partition is damaged." if request.damaged else
                "Name the centers to rerun with --center, or to drop with --leave-out."
            )  # fmt: skip
        if request.data and not asked:
            raise InputError("--data needs --center, to say whose rows to take from it.")
        if both := set(asked) & set(request.leave_out):
            raise InputError(
                f"{listed(sorted(both))} is in both --center and --leave-out. Choose one."
            )
        for name in request.leave_out:
            if name not in old.centers:
                raise InputError(
                    f"The study has no center {name!r}.{suggestion(name, old.centers)}"
                )

    @staticmethod
    def _source(data: str | None) -> str:
        if data is None:
            raise InputError("The study was fitted from a data frame. Give a file with --data.")
        return data


def _carry_corrections(old: Manifest, new: Manifest) -> list[str]:
    """A release that still has the rows that a correction replaced does not undo it."""
    kept = []
    for name, center in old.centers.items():
        released = new.centers.get(name)
        if center.replaces == (released.content if released else "absent"):
            new.excluded[CORRECTED] = (
                new.excluded.get(CORRECTED, 0) + (released.rows if released else 0) - center.rows
            )
            new.centers[name] = center
            kept.append(name)
    new.centers = dict(sorted(new.centers.items()))
    notice = (
        f"The release has not changed {describe_centers(kept)}, so the earlier correction stays. "
        "To take the release's rows, use tvcox rerun --center."
    )
    return [notice] if kept else []
