"""Folders, globs and tables with a log of versions give each row once."""

import json
import os
from pathlib import Path

import pytest
from scanning import assert_same_rows, patients, refusal, scanned

PLAIN = patients()


pytestmark = pytest.mark.usefixtures("in_empty_folder")


def delta_table(*commits):
    Path("t/_delta_log").mkdir(parents=True)
    for version, actions in enumerate(commits):
        Path(f"t/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))
    for name, rows in {
        "a": PLAIN[:30],
        "b c": PLAIN[:30],
        "d": PLAIN[30:],
        "aborted": PLAIN,
    }.items():
        rows.to_parquet(f"t/{name}.parquet")


def test_a_delta_table_is_read_as_its_log_says():
    a, b, d = ({"path": f"{name}.parquet"} for name in ("a", "b%20c", "d"))
    delta_table([{"add": a}, {"add": d}], [{"add": b}, {"remove": a}])
    for location in ("t", "t/*.parquet", "."):
        assert_same_rows(scanned(location).rows, PLAIN)
    Path("t/d.parquet").unlink()
    assert "lacks files" in refusal("t")
    Path(f"t/_delta_log/{0:020}.json").unlink()
    assert "_delta_log has been trimmed" in refusal("t")


@pytest.mark.parametrize(
    "log",
    ["metadata/v2.metadata.json", "metadata/00001-6c1f.metadata.json", ".hoodie/hoodie.properties"],
)
def test_iceberg_and_hudi_tables_are_refused(log):
    Path("t/data").mkdir(parents=True)
    PLAIN.to_parquet("t/data/a.parquet")
    assert_same_rows(scanned("t").rows, PLAIN)
    Path("t", log).parent.mkdir()
    Path("t", log).write_text("{}")
    for location in ("t", "t/data", "t/data/*.parquet", "."):
        assert "is an Iceberg or Hudi table" in refusal(location)


def test_rows_deleted_inside_a_delta_file_are_refused():
    delta_table([{"add": {"path": "a.parquet", "deletionVector": {"cardinality": 2}}}])
    assert "deletion vectors" in refusal("t")


def test_folders_and_globs_read_each_row_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    frame = patients(center=["007", "a/b"]).sort_values("center", ignore_index=True)
    for folder, rows in zip(["007", "a%2Fb"], [frame[:30], frame[30:]], strict=True):
        Path(f"d/center={folder}").mkdir(parents=True)
        rows.drop(columns="center").to_csv(f"d/center={folder}/part.csv", index=False)
    Path("d/_SUCCESS").touch()
    Path("d/README.txt").write_text("About")
    Path("d/center=007/same.csv").symlink_to("part.csv")
    for location in ("d", "~/d", "~/d/*", "d/**", "~/d/center=*/*.csv"):
        assert_same_rows(scanned(location).rows, frame)


def test_a_copy_in_the_folder_gets_a_warning():
    PLAIN.to_csv("a.csv", index=False)
    PLAIN.to_stata("a.dta", write_index=False)
    assert "Both a.csv and a.dta" in scanned(".").notices
    Path("a.dta").rename("b.dta")
    Path("c.dta").write_bytes(Path("b.dta").read_bytes())
    assert "Both b.dta and c.dta" in scanned(".").notices


def test_a_folder_may_hold_a_name_that_is_not_utf8():
    PLAIN.to_csv(os.fsdecode(b"caf\xe9.csv"), index=False)
    assert_same_rows(scanned(".").rows, PLAIN)
