import numpy as np
import pytest

from torchsparse.cli.main import main

MODEL = ["--taps", "0.1,0.8,0.1", "--chi", "0.3", "--weight", "0.01", "--bounds", "-1,1"]
TRUTH = np.array([0, 0.9, 0, 0, 0, -0.7, 0, 0, 0, 0])


@pytest.fixture
def signal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = np.convolve(TRUTH, [0.1, 0.8, 0.1])[:10]
    np.savetxt("d.csv", u / (0.3 + abs(u)), header="d", comments="")
    return tmp_path


def summary(text):
    return dict(line.split(": ", 1) for line in text.splitlines())


@pytest.mark.parametrize(
    "extra", [[], ["--penalty", "l0"], ["--method", "relaxation", "--order", "2"]]
)
def test_recovers_the_spikes_and_prints_the_certificate(signal, capsys, extra):
    assert main(["deconvolve", "d.csv", *MODEL, *extra, "-o", "x.csv", "--plot", "x.png"]) == 0
    table = np.genfromtxt("x.csv", delimiter=",", names=True)
    assert table.dtype.names == ("index", "x")
    np.testing.assert_allclose(table["x"], TRUTH, atol=5e-3)
    printed = summary(capsys.readouterr().out)
    objective, bound = float(printed["objective"]), float(printed["lower bound"])
    assert objective == pytest.approx(0.02, rel=0.02)
    assert float(printed["certified gap"]) == pytest.approx(
        1 - bound / objective, rel=0.01, abs=1e-7
    )
    assert (signal / "x.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_filter_gets_a_local_method_and_no_certificate(signal, capsys):
    assert main(["deconvolve", "d.csv", *MODEL, "--taps", "0.1,0.8,0.1,0,0,0,0,0.01"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("index,x\n")
    assert "method: local" in err
    assert "certified gap: none" in err


def test_warns_of_data_in_other_units(signal, capsys):
    np.savetxt("d.csv", 1000 * TRUTH)
    assert main(["deconvolve", "d.csv", *MODEL, "-o", "x.csv"]) == 0
    assert "full scale" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--bounds", "0,inf"], "--bounds"),
        (["--taps", "0,0"], "--taps"),
        (["--chi", "0"], "--chi"),
        (["--weight", "-1"], "--weight"),
        (["--penalty", "l1", "--delta", "1"], "--delta"),
        (["-o", "d.csv"], "overwrite"),
        (["--plot", "x.nope"], "--plot"),
        (["--method", "chain", "--taps", "1,1,1,1,1,1,1,1"], "8 taps"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(signal, capsys, extra, message):
    assert main(["deconvolve", "d.csv", *MODEL, "-o", "x.csv", *extra]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in signal.iterdir()] == ["d.csv"]
