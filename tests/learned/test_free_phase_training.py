"""Training on data that leave a sign or a phase free."""

import pytest
import pytorch_lightning as lightning
import torch
from torch import nn

import torchsparse as ts
from torchsparse import learned, operators, penalties, solvers

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger)")

QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def network(operator, **options):
    unrolled = learned.Unrolled(solvers.FISTA(step_size=0.2), depth=6)
    return learned.Inversion(unrolled, operator, penalties.L1(0.05), **options)


def test_training_up_to_the_sign_improves_a_network_on_magnitudes(tmp_path):
    torch.manual_seed(0)
    operator = nn.Sequential(operators.Matrix(torch.randn(64, 24) / 8), operators.Modulus())
    x = torch.randn(400, 24) * (torch.rand(400, 24).argsort(1) < 3)
    y, x0 = operator(x), torch.randn(400, 1).sign() * (x + 0.1 * torch.randn_like(x))

    def decibels(model):
        estimate = model(y, x0).detach()
        errors = torch.minimum(*((estimate + s * x).square().sum(1) for s in (1, -1)))
        return 10 * (errors.sum() / x.square().sum()).log10()

    model = network(operator, error="up_to_phase")
    before = decibels(model)
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **QUIET)
    trainer.fit(model, datamodule=learned.ArrayData(y, x, x0=x0, operator=operator))
    assert decibels(model) < before - 2
    assert trainer.callback_metrics["val_untrained_nmse_db"] == pytest.approx(before, abs=2)
    learned.save(model, tmp_path / "model.pt")
    assert learned.load(tmp_path / "model.pt").error == "up_to_phase"


def test_the_error_ignores_a_global_phase_and_no_other():
    model = network(nn.Identity(), error="up_to_phase")
    x = torch.tensor([[1 + 0j, 2j], [1, 1], [1, 1]])
    estimate = torch.tensor([[0.6 + 0.8j, -1.6 + 1.2j], [1, -1], [0, 0]], requires_grad=True)
    found = model.squared_error(estimate, {"x": x})
    torch.testing.assert_close(found, torch.tensor([0.0, 4.0, 2.0]))
    assert torch.autograd.grad(found.sum(), estimate)[0][2].abs().min() > 0


def test_an_error_of_ones_own_is_used_and_checked():
    batch = {"x": torch.tensor([[1.0, -2.0]])}
    model = network(nn.Identity(), error=lambda estimate, x: (estimate - x).abs().sum(1))
    assert model.squared_error(torch.ones(1, 2), batch) == model.reference(batch) == 3
    with pytest.raises(ValueError, match="one value for each"):
        network(nn.Identity(), error=nn.L1Loss()).squared_error(torch.ones(1, 2), batch)
    with pytest.raises(ValueError, match="up_to_phase"):
        network(nn.Identity(), error="sign")


def test_a_network_that_cannot_leave_its_start_says_so():
    data = learned.MagnitudeData(rows=96, columns=12, density=0.4, test_size=16)
    items, model = data.items("test"), network(data.operator)
    with pytest.warns(ts.ConvergenceWarning, match="cannot leave its start"):
        assert not model(items["y"]).any()
    assert model(items["y"], items["x0"]).any()
    assert torch.cosine_similarity(items["x0"], items["x"]).abs().median() > 0.7  # chance: 0.2
