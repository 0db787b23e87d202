"""A center or a term may be asked for as a text file spells it."""

import pytest
from matplotlib.figure import Figure
from scanning import patients
from support import FLAGS

from tvcox import InputError, load


def test_names_as_the_file_spells_them(cli):
    patients(center=[1.0, 2.0, 3.0, 4.0, 5.0], x=[True, False], k=[1.0, 2.0, 3.0]).to_csv("a.csv")
    cli("fit", "a.csv", *FLAGS, "--categorical", "k", "--basis", 1, "--out", "s")
    cli("rerun", "s", "--center", "2.0", "--leave-out", "3.0")
    model = load("s")
    assert model.centers_.center.tolist() == ["1", "2", "4", "5"]

    def titles(terms):
        axes = Figure().subplots(len(terms), squeeze=False).ravel()
        model.plot(terms, ax=axes)
        return [axis.get_title() + axis.get_title("left") for axis in axes]

    assert titles(["x=True", "k=2.0"]) == titles(["x", "k=2"]) != titles(["x", "k=3"])
    with pytest.raises(InputError, match="no term 'x=False'"):
        titles(["x=False"])
