"""Dask's dashboard: on request, on loopback, and never ignored."""

import re
import sys
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest
from support import FLAGS, simulated

from tvcox.pipeline.execution import dashboard

FIT = ["fit", "d.csv", *FLAGS, "--basis", 5, "--out", "s", "--dashboard"]


def test_it_is_served_on_loopback_even_for_a_small_fit(cli, monkeypatch):
    pytest.importorskip("bokeh")
    statuses, announce = {}, dashboard.announce

    def visit(scheduler):
        announce(scheduler)
        listening = [s for s in psutil.Process().net_connections() if s.status == "LISTEN"]
        assert {s.laddr.ip for s in listening} == {"127.0.0.1"}
        for page in ("/status", "/statics/css/base.css", "/info/main/logs.html"):
            connection = HTTPConnection("127.0.0.1", scheduler.http_server.port)
            connection.request("GET", page)
            statuses[page] = connection.getresponse().status
            connection.close()

    monkeypatch.setattr(dashboard, "announce", visit)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    simulated().to_csv("d.csv", index=False)
    address = re.search(r"http://127\.0\.0\.1:\d+/status", cli(*FIT).err)[0]
    assert list(statuses.values()) == [200, 200, 404]
    assert address in Path("s/logs/run-0001.log").read_text()


def test_it_is_refused_at_once_where_it_cannot_work(cli, monkeypatch):
    assert "runs without Dask" in cli(*FIT, "--workers", 0, code=2).err
    assert "serves its own" in cli(*FIT, "--cluster", "127.0.0.1:1", code=2).err
    monkeypatch.setitem(sys.modules, "bokeh", None)
    assert "needs bokeh, which is not installed" in cli(*FIT, code=2).err
    assert not Path("s").exists()
