import numpy as np
import pytest
from scipy.signal import lfilter

from torchsparse.cli.main import main
from torchsparse.datasets import calcium_traces
from torchsparse.deconvolution.orientation import time_axis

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


@pytest.mark.filterwarnings("always:the data reach", "always:the answer presses")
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


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = calcium_traces(2, 2000, rise=0, noise=0.1, drift=0)
    table = np.column_stack([np.arange(2000) / 30, data.y[0] + 1, 100 * data.y[1] + 500])
    np.savetxt("d.csv", table, delimiter=",", header="time,cell a,=b", comments="")
    return data


def test_needs_only_the_trace_and_prints_what_it_chose(traces, capsys):
    assert main(["deconvolve", "d.csv", "--column", "2", "-o", "x.csv", "--fit", "f.csv"]) == 0
    out, err = capsys.readouterr()
    printed = {key: text.split()[0] for key, text in summary(out).items()}
    assert not err
    assert float(printed["decay"]) == pytest.approx(20, rel=0.15)
    assert float(printed["noise"]) == pytest.approx(0.1, rel=0.1)
    assert float(printed["certified gap"]) < 1e-6
    baseline = np.genfromtxt("f.csv", delimiter=",", names=True)["baseline"]
    np.testing.assert_allclose(baseline, 1, atol=0.1)


def test_many_traces_in_their_own_units(traces, tmp_path, capsys):
    flags = ["--ar", "1", "--penalty", "l0", "-o", "x.csv", "--plot", "x.png"]
    assert main(["deconvolve", "d.csv", *flags]) == 0
    assert (tmp_path / "x.csv").read_text().startswith("index,cell a,'=b\n")
    x = np.loadtxt("x.csv", delimiter=",", skiprows=1)[:, 1:] / [1, 100]
    np.testing.assert_array_equal(x.T > 0.3, traces.x > 0)
    assert "trace 2 (=b): decay" in capsys.readouterr().out


@pytest.mark.filterwarnings("always:the trace seems to lie", "always:.* samples hold a spike")
def test_a_model_stated_in_full_gets_no_baseline_but_a_warning(traces, capsys):
    taps = ",".join(map(str, np.exp(-np.arange(100) / 20)))
    flags = ["--taps", taps, "--penalty", "l1", "--weight", "2", "--bounds", "0,9", "-o", "x.csv"]
    assert main(["deconvolve", "d.csv", "--column", "2", *flags]) == 0
    out, err = capsys.readouterr()
    assert summary(out)["baseline"] == "0"
    assert float(summary(out)["certified gap"]) < 1e-6
    assert "off the baseline" in err


@pytest.mark.parametrize("extra", [[], ["--weight", "0.01", "--bounds=-2,2"]])
def test_a_centred_wavelet_from_a_file(signal, extra):
    u = (np.pi * 0.05 * np.arange(-20, 21)) ** 2
    taps = (1 - 2 * u) * np.exp(-u)
    np.savetxt("h.csv", taps, header="wavelet", comments="")
    np.savetxt("d.csv", np.convolve(np.eye(120)[60], taps, "same"))
    flags = ["--taps", "h.csv", "--origin", "centre", "-o", "x.csv"]
    assert main(["deconvolve", "d.csv", *flags, *extra]) == 0
    x = np.loadtxt("x.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(x, np.eye(120)[60], atol=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--taps", "h.csv", "-o", "h.csv"], "overwrite"),
        (["--taps", "h.csv"], "tap 2 is missing"),
        (["--taps", "absent.csv"], "existing file"),
        (["--taps", "1,2", "--ar", "1"], "either"),
        (["--taps", "1,2", "--origin", "2"], "origin"),
        (["--baseline", "flat"], "--baseline"),
        (["--time-axis", "2"], "0 or 1"),
        (["--time-axis", "1", "--column", "1"], "leave out --column"),
    ],
)
def test_bad_filters_and_baselines(signal, capsys, flags, message):
    (signal / "h.csv").write_text("1\nnan\n0.5\n")
    assert main(["deconvolve", "d.csv", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def population(neurons, frames, noise=0.05):
    random = np.random.default_rng(0)
    spikes = random.random((neurons, frames)) < 0.03
    return spikes, lfilter([1], [1, -0.9], spikes) + noise * random.normal(size=spikes.shape)


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("stated", [False, True])
def test_more_neurons_than_frames_and_an_empty_one(signal, capsys, turned, stated):
    spikes, traces = population(70, 60)
    traces[0], axis = np.nan, 0 if turned else 1
    np.save("F.npy", traces.T if turned else traces)
    flags = ["--ar", "1", "--decay", "9.5", *["--time-axis", str(axis)] * stated]
    assert main(["deconvolve", "F.npy", *flags, "-o", "x.csv", "--fit", "f.csv"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith(f"time axis: {axis},")
    assert (f"give --time-axis {1 - axis}" in err) != stated
    assert "trace 1 (x1): skipped" in out
    x = np.loadtxt("x.csv", delimiter=",", skiprows=1)[:, 1:].T
    assert np.isnan(x[0]).all()
    assert np.corrcoef(x[1:].ravel(), spikes[1:].ravel())[0, 1] > 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_flag_overrules_the_autocorrelation(signal):
    np.save("F.npy", population(24, 40)[1])
    assert main(["deconvolve", "F.npy", "--time-axis", "0", "-o", "x.csv"]) == 0
    assert np.loadtxt("x.csv", delimiter=",", skiprows=1).shape == (24, 41)


def test_the_longer_axis_stays_unless_it_is_clearly_not_time():
    noise = np.random.default_rng(1).normal(size=(200, 50))
    smooth = lfilter([1], [1, -0.9], noise, axis=1)
    assert time_axis(smooth, 0) == time_axis(1e-9 * population(200, 50, noise=0.7)[1], 0) == 1
    for values in (
        noise,
        noise + 100 * np.arange(50),  # traces sorted by their levels
        lfilter([1], [1, -0.3], smooth, axis=0),  # a gather, whose neighbouring traces are alike
        smooth[:, :10],
        np.full((30, 20), np.nan),
        np.ones((30, 20)),
    ):
        assert (time_axis(values, 0), time_axis(values.T, 1)) == (0, 1)
