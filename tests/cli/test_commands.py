import json
import os
import signal
import subprocess
import sys

import pytest
from support import ROOT, World

import mpecblp as blp
from mpecblp.cli import main

NEVO = str(ROOT / "models" / "nevo.toml")
SMALL = """
[products]
data = "data/sales.csv"
market = "t"
share = "s"
price = "p"
firm = "f"
[demand]
linear = "x + p"
instruments = "z*"
random = "x"
[agents]
size = 16
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "data").mkdir()
    World(markets=12).data.to_csv(tmp_path / "data" / "sales.csv", index=False)
    (path := tmp_path / "model.toml").write_text(SMALL)
    return path


@pytest.mark.thorough
def test_fit_in_a_pipe(tmp_path):
    outputs = ["--save", "fit.blp", "--report", "fit.html", "--table", "fit.tex"]
    done = subprocess.run(
        [sys.executable, "-m", "mpecblp", "fit", NEVO, "--json", *outputs],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    assert found["objective"] == pytest.approx(4.561514, abs=1e-6)
    assert (found["method"], found["converged"]) == ("mpec", True)
    assert found["std_errors"] == blp.load(tmp_path / "fit.blp").std_errors.to_dict()
    assert found["seconds"] > 0
    assert {path.name for path in tmp_path.iterdir()} == {"fit.blp", "fit.html", "fit.tex"}


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_and_interruption(small):
    small.write_text(SMALL + "[fit]\nstarts = 5000")
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "mpecblp", "fit", str(small)]
    with subprocess.Popen(
        command,
        stderr=theirs,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        os.close(theirs)
        shown = os.read(ours, 200)
        child.send_signal(signal.SIGINT)
        assert (child.wait(60), child.stdout.read()) == (130, b"")
    os.close(ours)
    assert b"of 5,000 starts" in shown


@pytest.mark.parametrize(
    ("addition", "code", "message"),
    [
        ("[fit]\nstep = 1", 2, "Did you mean 'steps'"),
        ("[nfxp]\ninner = 'newtn'", 2, "In [nfxp] of"),
        ("[supply]\ncosts = 'log'", 2, "needs the key 'linear'"),
        ("[fit]\nexecutor = 'tcp://127.0.0.1:1'", 2, "number of workers"),
        ("[fit]\nstarts = 1\n[mpec.options]\nmax_iter = 1", 3, "MPEC did not converge"),
    ],
)
def test_exit_codes(small, addition, code, message, capsys):
    small.write_text(SMALL + addition)
    assert main(["fit", str(small), "--json"]) == code
    out, err = capsys.readouterr()
    assert message in err
    assert json.loads(out)["converged"] is False if code == 3 else not out


def test_an_unwritable_output_is_refused_before_fitting(small, capsys):
    assert main(["fit", str(small), "--save", str(small.parent / "absent" / "fit.blp")]) == 2
    assert capsys.readouterr().out == ""


@pytest.mark.thorough
def test_compare_counterfactual_and_sample(small, capsys):
    assert main(["compare", str(small), "--json", "--plot", str(small.with_suffix(".png"))]) == 0
    assert {row["converged"] for row in json.loads(capsys.readouterr().out).values()} == {True}
    assert main(["counterfactual", NEVO, "--json", "--method", "nfxp"]) == 0
    assert json.loads(capsys.readouterr().out)["overall"]["price_change_pct"] == pytest.approx(
        10.1552, abs=1e-4
    )
    assert main(["counterfactual", str(small), "--merge", "0", "1", "--draws", "3"]) == 0
    assert "surplus_change_lower" in capsys.readouterr().out
    assert (
        main(["sample", str(ROOT / "models/bayesian.toml"), "--draws", "10", "--chains", "2"]) == 3
    )
    assert "NOT MIXED" in capsys.readouterr().out


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "label", "truth"), [("dube_fox_su", "beta[price]", -3), ("dynamic", "alpha[1]", -1)]
)
def test_model_files_that_simulate_their_data(name, label, truth, capsys):
    assert main(["fit", str(ROOT / "models" / f"{name}.toml"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["params"][label] - truth) < 3 * found["std_errors"][label]


def test_init_writes_a_file_that_fits(tmp_path, capsys):
    names = {"t": "Market ID", "s": "Share", "p": "Price", "j": "product", "x": 'durée "h"'}
    World(markets=12).data[[*names, "z0", "z1", "z2"]].rename(columns=names).to_csv(
        data := tmp_path / "sales.csv", index=False
    )
    assert main(["init", str(data)]) == 0
    assert 'instruments = ["z*"]' in (tmp_path / "sales.toml").read_text()
    assert main(["fit", str(tmp_path / "sales.toml")]) == 0
    assert 'beta[durée "h"]' in capsys.readouterr().out
    assert main(["init", str(data)]) == 2
    assert "exists already" in capsys.readouterr().err


def test_an_input_is_never_overwritten(small, capsys):
    assert main(["fit", str(small), "--table", str(small.parent / "data" / "sales.csv")]) == 2
    assert "is an input of this model" in capsys.readouterr().err
