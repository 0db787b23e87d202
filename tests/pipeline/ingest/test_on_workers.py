"""Ingest on real worker processes gives what the driver's threads give."""

import errno
import logging
import os
import re
import resource
import signal
import stat
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import fsspec
import pytest
from distributed import Client, LocalCluster, Security, WorkerPlugin
from mock_queue import Commands
from scanning import patients
from support import FLAGS, ROLES, assert_same_fit, fit, simulated, summary, wait_for

from tvcox import InputError, TvcoxError, load
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.execution import choose, on_dask, placement
from tvcox.pipeline.execution.placement import Placement
from tvcox.pipeline.execution.resources import Demand
from tvcox.pipeline.ingest import crew
from tvcox.pipeline.ingest.release import read_release
from tvcox.pipeline.progress import Progress
from tvcox.pipeline.study import runs
from tvcox.pipeline.study.store import Study
from tvcox.tasks.ingest.readers import text_blocks

pytestmark = pytest.mark.usefixtures("in_empty_folder")

FRAME = patients(4000, blood=["O", "A", "B", "Zoë"], bmi=[20.5, 31.25, 27.0])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tls://"}
    security, http = Security.temporary(), {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options, security=security, scheduler_kwargs=http) as cluster,
        Client(cluster, security=security, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 8000)


@contextmanager
def idle_driver():
    """Fails if the driver reads or builds anything itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(crew, "in_threads", None)
        patch.setattr(Study, "damaged_centers", None)
        yield


def ingest(data, client=None, during=lambda scratch: None, **options):
    """The manifest names each partition by the checksum of its bytes."""
    spec, scratch = build_spec(ROLES | options), Path("scratch").absolute()
    scratch.mkdir(exist_ok=True)
    try:
        with (
            Placement(spec, Path.cwd(), client) as where,
            read_release(data, spec, scratch, where, Progress(), with_checksum=True) as release,
        ):
            during(scratch)
            release.write(release.manifest.centers, Path.cwd(), release.manifest.n_rows)
    finally:
        assert not list(scratch.iterdir())
    return release.manifest


def write_folder(name):
    Path(name).mkdir()
    for center, rows in FRAME.groupby("center"):
        Path(name, f"center={center}").mkdir()
        rows.drop(columns="center").to_csv(f"{name}/center={center}/rows.csv", index=False)


WRITERS = {
    "a.csv": lambda name: FRAME.to_csv(name, index=False, encoding="latin-1"),
    "a.csv.gz": lambda name: FRAME.to_csv(name, index=False),
    "a.parquet": lambda name: FRAME.to_parquet(name, row_group_size=500),
    "a.dta": lambda name: FRAME.to_stata(name, write_index=False, version=118),
    "folder": write_folder,
    "notes.csv": lambda name: FRAME.assign(note="A,1,1,50,O,20.5,\n" * 4).to_csv(name, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_workers_store_the_same_bytes(client, name, caplog):
    WRITERS[name](name)
    options = {"covariates": "age,blood,bmi", "missing_codes": "50", "missing": "drop"}
    with idle_driver(), caplog.at_level(logging.INFO, "tvcox"):
        there = ingest(name, client, **options)
    assert there == ingest(name, **options)
    assert there.n_rows == (FRAME.age != 50).sum() - ((FRAME.time == 50) & (FRAME.age != 50)).sum()
    assert ("cannot be cut" in caplog.text) == (name == "notes.csv")
    assert ("read in 1 parts" in caplog.text) == (name not in ("a.csv", "folder"))


FAULTS = {
    "data row 3,001": {3001: "A,,1,50,O,20.5", 3900: "A,,1,50,O,20.5"},
    "data row 2,500": {2500: "A,5,1,50,O,20.5,extra"},
    "line 3,501": {3500: 'A,5,1,50,"O,20.5'},
    "has a total": {4000: "Total,5,1,50,O,20.5"},
    "data row 3,999": {3999: "A,5,1,old,O,20.5"},
    "more than 500": {row: f"A,5,1,50,x{row},20.5" for row in range(2000, 3000)},
}


@pytest.mark.parametrize("said", FAULTS)
def test_workers_refuse_in_the_same_words(client, said):
    lines = FRAME.to_csv(index=False).splitlines()
    Path("a.csv").write_text(
        "\n".join(FAULTS[said].get(n, s) for n, s in enumerate(lines)), "utf-8"
    )
    with pytest.raises(InputError, match=said) as here:
        ingest("a.csv")
    with pytest.raises(InputError) as there, idle_driver():
        ingest("a.csv", client)
    assert str(there.value) == str(here.value)


def test_a_late_chunk_changes_the_reading_for_all(client):
    text = FRAME.assign(bmi=["1.250"] * 3990 + ["2,5"] * 10).to_csv(index=False, sep=";")
    Path("a.csv").write_text(text, "utf-8")
    expected = ingest(FRAME.assign(bmi=[1250] * 3990 + [2.5] * 10))
    with idle_driver():
        assert ingest("a.csv", client).centers == expected.centers


def test_the_spill_is_private_and_narrow(client):
    def look(scratch):
        modes.update(stat.S_IMODE(path.stat().st_mode) for path in scratch.rglob("*"))
        sizes.extend(path.stat().st_size for path in scratch.rglob("*.spill"))

    modes, sizes = set(), []
    simulated(30_000, 5, 0, "kidney").to_parquet("a.parquet")
    manifest = ingest("a.parquet", client, during=look)
    assert modes == {0o700, 0o600}
    assert sum(sizes) < sum(Path(file).stat().st_size for file in manifest.partitions())


@pytest.mark.parametrize("sorted_by", ["time", "center"])
def test_the_spill_is_removed_as_its_centers_are_stored(client, monkeypatch, sorted_by):
    def look(self, stage, *_):
        if stage == "Partitioning":
            left.append(sum(path.stat().st_size for path in Path().rglob("*.spill")))

    frame, left = simulated(400_000, 30, 0, "kidney").sort_values(sorted_by), []
    frame.to_parquet("a.parquet", row_group_size=50_000)
    expected = ingest("a.parquet")
    monkeypatch.setattr(Progress, "update", look)
    with idle_driver():
        assert ingest("a.parquet", client) == expected
    assert left[len(left) // 2] < 0.7 * left[0] and left[-1] == 0


def test_a_dask_frame_is_read_where_it_lives(client):
    expected = ingest(FRAME)
    frame = client.persist(dd.from_pandas(FRAME, npartitions=5))
    with idle_driver():
        assert ingest(frame, client) == expected
    with pytest.raises(InputError, match="data row 3,334 of the data frame"), idle_driver():
        ingest(dd.from_pandas(FRAME.assign(bmi=FRAME.bmi.drop(3333)), npartitions=5), client)


def test_the_driver_reads_what_the_workers_cannot(client, caplog):
    expected, driver = ingest(FRAME).centers, os.getpid()

    def only_on_the_driver(rows):
        if os.getpid() != driver:
            raise FileNotFoundError
        return rows

    with fsspec.open("memory://only-here/a.csv", "wb") as file:
        FRAME.to_csv(file, index=False)
    frame = dd.from_pandas(FRAME, npartitions=2)
    FRAME[:200].to_excel("a.xlsx", index=False)
    with caplog.at_level(logging.INFO, "tvcox"):
        assert ingest("memory://only-here/a.csv", client).centers == expected
        assert ingest(frame.map_partitions(only_on_the_driver), client).centers == expected
    assert "A worker cannot see memory://only-here/a.csv" in caplog.text
    assert "cannot compute the Dask frame" in caplog.text
    assert ingest(FRAME, client).centers == expected
    assert ingest("a.xlsx", client) == ingest("a.xlsx")


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux")
def test_a_workers_own_file_of_that_name_is_not_read(client):
    """Through /proc/self/cwd, one path leads each process to another file."""
    FRAME.to_csv("a.csv", index=False)
    Path("node").mkdir()
    FRAME.assign(age=FRAME.age[::-1].to_numpy()).to_csv("node/a.csv", index=False)
    before = min(client.run(os.getcwd).values())
    client.run(os.chdir, str(Path("node").absolute()))
    try:
        found = ingest("/proc/self/cwd/a.csv", client)
    finally:
        client.run(os.chdir, before)
    assert found == ingest("/proc/self/cwd/a.csv")


@pytest.mark.parametrize(
    ("need", "step"), [("INGEST_BYTES", "reads"), ("BYTES_PER_SORTED_ROW", "writes")]
)
def test_workers_with_little_memory_leave_it_to_the_driver(client, monkeypatch, caplog, need, step):
    monkeypatch.setattr(on_dask, need, 2**50)
    FRAME.to_csv("a.csv", index=False)
    with caplog.at_level(logging.INFO, "tvcox"):
        assert ingest("a.csv", client) == ingest("a.csv")
    assert re.search(f"The driver {step} .* too little memory", caplog.text)


def test_a_worker_killed_in_either_round_changes_nothing(client, tmp_path):
    class Killer(WorkerPlugin):
        """Once in each round, as a worker has written its files but not yet said so."""

        def transition(self, key, start, finish, **_):
            task = key.partition("-")[0]
            has_spilled = any(tmp_path.glob("scratch/*/*.spill"))
            if finish == "memory" and task in ("read_splits", "build_partitions") and has_spilled:
                try:
                    (tmp_path / f"killed-in-{task}").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    FRAME.to_csv("a.csv", index=False)
    client.register_plugin(Killer(), name="killer")
    try:
        with idle_driver():
            there = ingest("a.csv", client)
    finally:
        wait_for(lambda: len(client.nthreads()) == 2)
        client.unregister_worker_plugin("killer")
    assert len(list(tmp_path.glob("killed-in-*"))) == 2
    assert there == ingest("a.csv")


@pytest.mark.notices("unsupported")
def test_a_full_disk_on_a_worker_can_be_resumed(client):
    def limit_files(size):
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    simulated().to_csv("a.csv", index=False)
    client.run(limit_files, 2000)
    try:
        with pytest.raises(TvcoxError, match=f"is full.*{os.strerror(errno.EFBIG)}.*tvcox resume"):
            fit("a.csv", client=client, out="s")
    finally:
        client.run(limit_files, resource.RLIM_INFINITY)
    assert [path.name for path in Path("s/pending").iterdir()] == ["request.json"]
    session = runs.Session(lambda results, path: path.touch(), word=repr, client=client)
    runs.resume_study("s", {}, session)
    assert_same_fit(load("s"), fit("a.csv"), 1e-9)


def test_every_command_reads_on_the_workers(client, cli, monkeypatch):
    started, start = [], placement.start_workers
    monkeypatch.setattr(placement, "start_workers", lambda *a: started.append(1) or start(*a))
    monkeypatch.setattr("tvcox.pipeline.study.check.SMALL_CELLS", 0)
    Path("cert.pem").write_text(client.security.tls_client_cert)
    Path("key.pem").write_text(client.security.tls_client_key)
    there = ["--cluster", client.scheduler.address, "--tls-key", "key.pem"]
    there += ["--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem"]
    frame = simulated()
    frame[:1400].to_csv("a.csv", index=False)
    frame.to_csv("b.csv", index=False)
    with idle_driver():
        checked = cli("check", "a.csv", *FLAGS, *there).out
        cli("fit", "a.csv", *FLAGS, "--basis", 5, "--out", "s", *there)
        scored = cli("score", "s", "b.csv", *there).out
    assert checked == cli("check", "a.csv", *FLAGS).out
    assert scored == cli("score", "s", "b.csv").out
    with idle_driver():
        cli("refresh", "s", "--data", "b.csv", *there)
    monkeypatch.setattr(crew.Crew, "_chunks", None)
    cli("rerun", "s", "--center", "C1", "--data", "a.csv", *there)
    rows = len(frame) - (frame[1400:].center == "C1").sum()
    assert summary("s")["n_rows"] == rows
    assert len(started) == 5


def test_a_refresh_that_changes_nothing_queues_no_job(cli, tmp_path, monkeypatch):
    commands = Commands(tmp_path, monkeypatch)
    Path("c.yaml").write_text(
        "jobqueue: {slurm: {cores: 1, memory: 1GB, scheduler-options: {host: 127.0.0.1}}}"
    )
    for name in ("a.csv", "copy.csv"):
        simulated().to_csv(name, index=False)
    simulated()[::-1].to_parquet("small.parquet")
    cli("fit", "a.csv", *FLAGS, "--basis", 5, "--out", "s")
    with monkeypatch.context() as patch:
        patch.setattr(placement, "SMALL_CELLS", 0)
        assert "unchanged" in cli("refresh", "s", "--cluster", "c.yaml").out
        assert "unchanged" in cli("refresh", "s", "--data", "copy.csv", "--cluster", "c.yaml").out
    assert "unchanged" in cli("refresh", "s", "--data", "small.parquet", "--cluster", "c.yaml").out
    assert not commands.calls("sbatch")


@pytest.mark.parametrize(
    ("name", "threshold", "starts"),
    [("a.csv", 9000, True), ("a.csv", 15_000, False), ("a.csv.gz", 1, False)],
)
def test_the_default_place_goes_by_the_estimated_size(monkeypatch, name, threshold, starts):
    started = []
    monkeypatch.setattr(choose, "usable_cores", lambda: 2)
    monkeypatch.setattr(choose, "CLUSTER_FROM_CELLS", threshold)
    monkeypatch.setattr(placement, "SMALL_CELLS", 0)
    monkeypatch.setattr(Placement, "_start", lambda *_: started.append(name))
    FRAME.to_csv(name, index=False)  # It has 12,000 cells of covariates.
    assert ingest(name).n_rows == len(FRAME)
    assert bool(started) == starts


def test_a_local_cluster_is_started_anew_if_the_model_needs_larger_workers(client, monkeypatch):
    def start(stack, spec, folder, demand, _):
        asked.append(demand)
        workers = on_dask.OnDask(client, folder, demand, 5, "")
        workers.is_sized_by_machine = True
        return workers

    asked, demand = [], Demand(1, 1, 1, True)
    monkeypatch.setattr(placement, "start_workers", start)
    for room, starts in ((0, 1), (2**50, 2)):
        monkeypatch.setattr(placement, "_ROOM_BESIDE_TASKS", room)
        asked.clear()
        with Placement(build_spec(ROLES | {"cluster": "local"}), Path.cwd()) as where:
            where.for_reading(10**9, 10**9)
            with where.fitting(demand, 10**9):
                assert len(asked) == starts
    assert asked[-1] == demand
