"""What a run was asked to do, and the plan that its ingest made. Both are kept for `resume`."""

from typing import Any, Literal

from pydantic import BaseModel

from ...data_schema.manifest import Manifest
from ...data_schema.spec import Spec

DEFAULT_MAX_DROP = 0.2


class RunRequest(BaseModel):
    command: Literal["fit", "refresh", "rerun"]
    spec: Spec
    data: str | None = None
    run: int = 0
    centers: list[str] = []
    leave_out: list[str] = []
    damaged: bool = False
    note: str | None = None
    new_basis: bool = False
    new_levels: bool = False
    accept_changes: bool = False
    max_drop: float = DEFAULT_MAX_DROP


class Plan(BaseModel):
    manifest: Manifest
    rebuilt: list[str]
    notices: list[str] = []
    correction: dict[str, Any] | None = None
