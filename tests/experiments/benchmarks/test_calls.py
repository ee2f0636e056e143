"""The benchmark of every call selects its rows, and times solvers that agree."""

import csv

import pytest

from experiments.benchmarks.calls import command


def test_rows_are_selected_by_task_mode_and_size(tmp_path, capsys):
    command.main(["--list", "--only", "sweep", "minimize/grad/7", "--output", str(tmp_path)])
    expected = ["sweep/plain/4", "sweep/plain/40", "sweep/plain/400", "minimize/grad/7"]
    assert capsys.readouterr().out.split() == expected
    command.main(["--list", "--manual", "--output", str(tmp_path)])
    assert len(capsys.readouterr().out.split()) == len(command.MANUAL)
    with pytest.raises(SystemExit):
        command.main(["--only", "sweep/grad"])
    assert "there is no row 'sweep/grad'" in capsys.readouterr().err


@pytest.mark.slow
def test_a_repeated_fit_compiles_nothing_and_agrees_with_scipy(tmp_path):
    command.main(["--quick", "--output", str(tmp_path)])
    (row,) = csv.DictReader((tmp_path / "calls-quick" / "calls.csv").read_text().splitlines())
    assert (row["row"], row["peer"], row["compiled"]) == ("curve_fit/plain/50", "SciPy", "0")
    assert float(row["gap"]) < 1e-5
