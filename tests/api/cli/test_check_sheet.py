"""tvcox check says which sheet it read, also where there was no choice."""

import pytest
from scanning import patients
from support import FLAGS


@pytest.mark.parametrize("flags", [[], ["--sheet", "Cohort"]])
def test_check_names_the_sheet(cli, flags):
    patients().to_excel("a.xlsx", sheet_name="Cohort", index=False)
    shown = cli("check", "a.xlsx", *FLAGS, "--basis", 1, *flags)
    assert "Read the sheet 'Cohort' of a.xlsx." in shown.out
