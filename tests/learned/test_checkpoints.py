import os
import sys

import pytest
import torch
from torch import nn

from torchsparse import dynamics, learned, losses, penalties, solvers, spikes
from torchsparse import operators as ops
from torchsparse.learned import checkpoints

MODULES = [
    ops.Matrix(nn.Parameter(torch.ones(2, 3))),
    ops.Subsample([2, 0], shape=4),
    ops.Mask([1.0, 0.0]),
    ops.Blur([0.2, 0.8], "circular"),
    ops.Downsample(2),
    ops.Downsample((2,), (4, 4)),
    ops.Wavelet(16, 2, 2),
    nn.Sequential(ops.DCT(4), ops.FIR([1.0, 0.5]), ops.Saturation(0.3), ops.SquaredModulus()),
    dynamics.Nested(
        [ops.SineCosine((4, 6)), dynamics.SQG((4, 6), dt=0.1, size=(1, 2), viscosity=0.1)],
        [None, nn.Flatten()],
    ),
    dynamics.ODEFlow(nn.Linear(3, 3, bias=False), 0.5, method="rk4", steps=2),
    dynamics.Lorenz96(6, forcing=7.0),
    spikes.Fourier.regular(2),
    spikes.Lines(range(9), "voigt", background=torch.ones(1, 9)),
    spikes.Sinusoids(range(9), damping=(0, 1), real=True, background=0),
    spikes.GaussianPSF((4, 4), 1.1, background=None),
    penalties.GroupL1(0.1, 2),
    penalties.GroupL1(0.1, [3, 3, 1]),
    penalties.GemanMcClure(0.1, 0.2),
    penalties.Sparsity(3),
    losses.Huber(0.3),
    losses.Poisson(),
    *(getattr(solvers, name)(tol=0.1) for name in ("ISTA", "IHT", "ReweightedL1", "GaussNewton")),
    *(learned.Implicit(kind()) for kind in (solvers.OMP, solvers.CoSaMP, solvers.ActiveSet)),
    learned.UnrolledRefinement(2, shape=5),
    nn.Sequential(nn.Conv1d(1, 2, 3, padding="same"), nn.GELU(), nn.LayerNorm(4), nn.Dropout(0.2)),
]


class Scaled(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def forward(self, x):
        return self.gain * x


def settings(model):
    plain = bool | int | float | str | tuple | None
    return [
        (type(m), {k: v for k, v in vars(m).items() if isinstance(v, plain) and k != "training"})
        for m in model.modules()
    ]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: type(module).__name__)
def test_the_library_survives_a_round_trip(module, tmp_path):
    learned.save(module, tmp_path / "a.ckpt")
    other = learned.load(tmp_path / "a.ckpt")
    assert settings(other) == settings(module)
    torch.testing.assert_close(other.state_dict(), module.state_dict(), rtol=0, atol=0)
    assert dict(other.named_parameters()).keys() == dict(module.named_parameters()).keys()


def test_a_trained_model_comes_back_in_one_call(tmp_path):
    network = learned.Unrolled(solvers.FISTA(), 2, prox=[learned.ConvProx(), nn.Tanh()], shape=5)
    options = {"learn_weight": True, "learn_dictionary": True, "learn_matrices": True}
    operator = ops.Matrix(torch.randn(4, 5))
    model = learned.Inversion(network, operator, penalties.L1(0.1), bounds=(0, None), **options)
    for parameter in model.double().parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    learned.save(model, tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["torchsparse"]["format"] == 1
    y, generator = torch.randn(3, 4).double(), torch.get_rng_state()
    for load in (learned.load, learned.Inversion.load_from_checkpoint):
        other = load(tmp_path / "a.ckpt")
        assert torch.equal(other(y), model(y))
        assert torch.equal(other.untrained(y), model.untrained(y))
    assert torch.equal(generator, torch.get_rng_state())


def test_a_class_of_the_user_must_be_named(tmp_path):
    learned.save(nn.Sequential(Scaled(3.0)), tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=r"Scaled.*classes=\["):
        learned.load(tmp_path / "a.ckpt")
    assert learned.load(tmp_path / "a.ckpt", classes=[Scaled])(2.0) == 6


def test_a_model_with_a_function_loads_into_a_built_one(tmp_path):
    first, second = (dynamics.Nested([nn.Linear(2, 2)], [torch.sin]) for _ in range(2))
    learned.save(first, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="into=model"):
        learned.load(tmp_path / "a.ckpt")
    x = torch.ones(1, 2)
    assert torch.equal(learned.load(tmp_path / "a.ckpt", into=second)(x), first(x))


def test_another_model_is_refused_or_named(tmp_path):
    learned.save(learned.Unrolled(solvers.ISTA(step_size=0.1), 3), tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=r"step.own is \(3,\) in it and \(4,\) here"):
        learned.load(tmp_path / "a.ckpt", into=learned.Unrolled(solvers.ISTA(), 4))
    with pytest.warns(UserWarning, match="another model.solver.step_size"):
        learned.load(tmp_path / "a.ckpt", into=learned.Unrolled(solvers.ISTA(), 3))


@pytest.mark.parametrize(
    "name",
    ["this.s", "os.mkdir", "torchsparse.learned.save", "torch.nn.init", "torch.nn.Parameter"],
)
def test_a_stored_name_imports_and_calls_nothing(name, tmp_path):
    model = {"class": name, "arguments": {"path": str(tmp_path / "made")}}
    torch.save(
        {"torchsparse": {"format": 1, "model": model}, "state_dict": {}}, tmp_path / "a.ckpt"
    )
    with pytest.raises(ValueError, match="may import nothing"):
        learned.load(tmp_path / "a.ckpt")
    assert "this" not in sys.modules
    assert not (tmp_path / "made").exists()


def test_other_files_are_refused_by_cause(tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    path = tmp_path / "a.ckpt"
    for content, message in [
        ({"state_dict": Folder()}, "pickled objects"),
        (torch.ones(2), "not a checkpoint from"),
        ({"torchsparse": {"format": 2, "version": "9.0"}, "state_dict": {}}, "torchsparse 9.0"),
        ({"torchsparse": {"format": 1, "model": {"class": 3}}, "state_dict": {}}, "be rebuilt"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            learned.load(path)
    assert not (tmp_path / "made").exists()
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="cut short"):
        learned.load(path)


def test_a_failed_write_keeps_the_previous_file(tmp_path):
    learned.save(nn.Tanh(), tmp_path / "a.ckpt")
    with pytest.raises(Exception, match="pickle"):
        checkpoints.write_checkpoint({"a": (n for n in ())}, tmp_path / "a.ckpt")
    assert isinstance(learned.load(tmp_path / "a.ckpt"), nn.Tanh)
    assert len(list(tmp_path.iterdir())) == 1
