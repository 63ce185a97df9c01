import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from scipy.io import savemat
from torch import nn

from torchsparse import learned, penalties, solvers
from torchsparse import operators as ops
from torchsparse.datasets.linear import sparse_vectors

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger)")


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


def small(**options):
    sizes = {"train_size": 320, "val_size": 50, "test_size": 70}
    return learned.LinearData(**{"rows": 30, "columns": 50, **sizes, **options})


def inversion(data, solver=None, weight=0.3, **options):
    solver = solver or learned.Unrolled(solvers.FISTA(step_size=0.08), 5)
    return learned.Inversion(solver, data.operator, penalties.L1(weight), **options)


@pytest.mark.parametrize("holdout", [0.0, 0.15])
def test_training_beats_the_untrained_solver_on_fresh_data(holdout):
    data = small(holdout=holdout)
    model, run = inversion(data, learning_rate=0.05), trainer(max_epochs=3)
    run.fit(model, data)
    (scores,) = run.test(model, data, verbose=False)
    items = data.items("test")
    with pytest.warns(UserWarning, match="iteration limit"):
        plain = solvers.FISTA(step_size=0.08, max_iter=5)(model.problem(items["y"])).x
    for name, x in (("test_nmse_db", model(items["y"])), ("test_untrained_nmse_db", plain)):
        expected = 10 * ((x - items["x"]).square().sum() / items["x"].square().sum()).log10()
        assert scores[name] == pytest.approx(expected.item(), abs=1e-3)
    assert scores["test_nmse_db"] < scores["test_untrained_nmse_db"] - 2


@pytest.mark.filterwarnings("ignore:The solution is zero")  # a few items, at the first weight
def test_an_implicit_solver_learns_its_weight_and_dictionary():
    data = small(train_size=96, val_size=8, noise=0.01)
    solver = learned.Implicit(solvers.FISTA(tol=1e-3))
    model = inversion(data, solver, learn_weight=True, learn_dictionary=True, learning_rate=0.5)
    matrix, run = data.operator.A.clone(), trainer(max_epochs=2, precision="64-true")
    run.fit(model, data)
    assert run.callback_metrics["val_nmse_db"] < run.callback_metrics["val_untrained_nmse_db"] - 3
    assert (model.dictionary.atoms.T - matrix).abs().max() > 1e-3
    assert torch.equal(data.operator.A.float(), matrix)


def test_the_untrained_score_stays_put_while_a_dictionary_is_learned():
    data = small(train_size=64, holdout=0.2)
    model, run = inversion(data, learn_dictionary=True, network_rate=0.1), trainer(max_epochs=1)
    (before,) = run.validate(model, data, verbose=False)
    run.fit(model, data)
    assert run.callback_metrics["val_nmse_db"] != pytest.approx(before["val_nmse_db"], abs=0.1)
    assert run.callback_metrics["val_untrained_nmse_db"] == pytest.approx(before["val_nmse_db"])


def test_a_gradient_that_is_not_finite_is_skipped():
    data = small(train_size=8)
    model = inversion(data)
    model.solver.factors["step"].own.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.warns(UserWarning, match="Skipped a batch"):
        trainer(max_epochs=1, limit_val_batches=0, gradient_clip_val=1).fit(model, data)
    assert not any(parameter.any() for parameter in model.parameters())


@pytest.mark.parametrize(
    "make",
    [
        lambda **sizes: learned.LinearData(20, 30, density=0.5, **sizes),
        lambda **sizes: learned.SQGData(samples=8, grid=(8, 8), steps=1, **sizes),
        lambda **sizes: learned.DeconvolutionData(40, taps="random", noise=0.0, **sizes),
    ],
)
def test_generated_items_are_fresh_repeatable_and_fit_the_operator(make):
    data, again = (make(train_size=3, val_size=3, test_size=3) for _ in range(2))
    splits = [data.items(*key) for key in (["train"], ["train", 1], ["val"], ["test"])]
    assert len(torch.cat([items["x"] for items in splits]).unique(dim=0)) == 12
    torch.testing.assert_close(again.items("predict"), splits[-1])
    for items in splits:
        torch.testing.assert_close(data.operator(items["x"]), items["y"], atol=2e-4, rtol=0)


def test_held_out_observations_never_reach_the_solver():
    y = torch.randn(50, 40).index_fill(1, torch.tensor([3]), torch.nan)
    data = learned.ArrayData(y, operator=nn.Identity())
    items = [data.items(split) for split in ("train", "val", "test")]
    seen, held = (torch.cat([part[name] for part in items]) for name in ("y", "held"))
    assert not (seen.isfinite() & held.isfinite()).any()
    assert held.isfinite().float().mean() == pytest.approx(0.2, abs=0.03)
    joined = seen.nan_to_num() + held.nan_to_num()
    assert torch.equal(joined.unique(dim=0), y.nan_to_num().unique(dim=0))
    torch.testing.assert_close(data.items("predict"), {"y": y}, equal_nan=True)


def test_arrays_come_from_any_of_the_formats(tmp_path):
    data = sparse_vectors(10, 4, 6, density=0.5)
    y = (100 * data.y).numpy().astype(">i2")
    np.save(tmp_path / "y.npy", np.asfortranarray(y))
    np.savez(tmp_path / "all.npz", y=y, truth=data.x.numpy())
    savemat(tmp_path / "A.mat", {"A": data.matrix.numpy()})
    files = [str(tmp_path / name) for name in ("y.npy", "all.npz", "A.mat")]
    read = learned.ArrayData(*files[:2], matrix=files[2], operator=ops.Saturation(1), x_key="truth")
    assert read.items("predict")["y"].tolist() == y.tolist()
    assert torch.equal(read.items("predict")["x"], data.x.float())
    torch.testing.assert_close(read.operator(data.x), data.y / (1 + data.y.abs()))
    with pytest.raises(ValueError, match=r"several arrays; choose with --data\.x_key"):
        learned.ArrayData(*files[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": torch.ones(5)}, r"array\[None\]"),
        ({"y": torch.full((5, 2), torch.inf)}, "Inf"),
        ({"x": torch.ones(3, 5)}, "one item in each row"),
        ({"x": torch.full((5, 2), torch.nan)}, "x contains NaN"),
        ({"x": torch.ones(5, 3)}, "x must have shape|operator returns"),
        ({"holdout": 0}, "holdout must be positive"),
        ({"val_share": 0.9}, "left for the train split"),
        ({"operator": None}, "operator"),
    ],
)
def test_bad_arrays_are_named(options, message):
    def fit():
        data = learned.ArrayData(**{"y": torch.ones(5, 2), "operator": nn.Identity(), **options})
        trainer(max_epochs=1).fit(inversion(data, shape=data.shape), data)

    with pytest.raises((ValueError, TypeError), match=message):
        fit()
