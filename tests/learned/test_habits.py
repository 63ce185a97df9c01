"""The modules follow the conventions of Lightning and torch, or refuse with the reason."""

import copy

import lightning
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, penalties, solvers

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger|worker proc)")


def trainer(package=pytorch_lightning, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings = {"max_epochs": 2, "num_sanity_val_steps": 0, **dict.fromkeys(quiet, False)}
    return package.Trainer(accelerator="cpu", **settings | options)


def experiment(network=None, **options):
    torch.manual_seed(0)
    sizes = {"batch_size": 4, "train_size": 8, "val_size": 4, "test_size": 4}
    data = learned.LinearData(6, 10, density=0.3, **sizes, **options)
    solver = learned.Unrolled(solvers.FISTA(step_size=0.1), 2, **network or {})
    return learned.Inversion(solver, data.operator, penalties.L1(0.1)), data


def trained(run, ckpt_path=None, **options):
    model, data = experiment(**options)
    run.fit(model, data, ckpt_path=ckpt_path)
    return model.state_dict()


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*(many workers|batch indices)")
def test_the_unified_package_trains_saves_and_predicts_the_same(tmp_path):
    model, data = experiment()
    writer = learned.PredictionWriter(tmp_path / "x.npy")
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 1.0}
    run = trainer(lightning, callbacks=[writer], **options)
    run.fit(model, data)
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert model.solver.factors["step"].own.any()
    assert_close(learned.load(tmp_path / "a.ckpt").state_dict(), trained(trainer(**options)))
    (estimates,) = run.predict(model, data, ckpt_path=tmp_path / "a.ckpt")
    assert_close(estimates, model(data.items("test")["y"]).detach())
    assert (tmp_path / "x.npy").exists()


def test_overfitting_repeats_the_same_batch():
    (model, data), seen = experiment(holdout=0.3), []
    model.register_forward_pre_hook(lambda m, given: seen.append(given[0]) if m.training else None)
    trainer(overfit_batches=1, max_epochs=3).fit(model, data)
    assert_close(seen, [data.items("train")["y"][:4]] * 3, equal_nan=True)


@pytest.mark.filterwarnings("ignore:.*(dirpath has changed|exists and is not empty)")
def test_workers_change_nothing_even_in_a_resumed_run(tmp_path):
    saver = pytorch_lightning.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    whole = trained(trainer(enable_checkpointing=True, callbacks=[saver]))
    again = trainer(enable_checkpointing=True, default_root_dir=tmp_path)
    assert_close(trained(again, tmp_path / "epoch=0.ckpt", num_workers=2), whole, rtol=0, atol=0)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_under_mixed_precision_only_the_networks_use_it(checkpoint):
    network, seen = learned.ConvProx(channels=2), set()
    network[0].register_forward_hook(lambda module, given, value: seen.add(value.dtype))
    model, data = experiment({"prox": network, "checkpoint": checkpoint})
    y = data.items("test")["y"]
    with torch.autocast("cpu"):
        mixed = model(y)
    assert seen == {torch.bfloat16}
    assert torch.equal(mixed, model(y))  # the network's share is still zero
    seen.clear()
    before = copy.deepcopy(network.state_dict())
    trainer(precision="bf16-mixed").fit(model, data)
    assert seen == {torch.bfloat16}
    assert not torch.equal(network[0].weight, before["0.weight"])


def test_implicit_and_spike_solvers_ignore_autocast():
    _, data = experiment()
    y = data.items("test")["y"].requires_grad_()
    spikes = learned.SpikeData(count=2, measurements=20, test_size=2)
    refinement = learned.SpikeRefinement(learned.UnrolledRefinement(2), spikes.operator)
    items, found = spikes.items("test"), []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            x = learned.Implicit(solvers.FISTA())(ts.Problem(data.operator, y, penalties.L1(0.3))).x
            positions = refinement(items["y"], items["x0"])
        found.append((x, torch.autograd.grad(x.sum(), y), positions))
    assert_close(*found, rtol=0, atol=0)


def test_a_compiled_model_gives_the_same_and_an_export_is_refused():
    model, data = experiment({"prox": learned.ConvProx(channels=2), "blend": 0.5})
    y, whole = data.items("test")["y"], nn.Sequential(nn.Tanh(), model)
    for module in (model, whole):
        values = module(y), torch.compile(module, backend="aot_eager")(y)
        assert_close(*values)
        assert_close(*(torch.autograd.grad(v.sum(), model.solver.shares) for v in values))
    with pytest.raises(ValueError, match=r"Inversion cannot be exported: it reads its data"):
        torch.export.export(model, (y,), strict=False)
    assert type(model(y)) is torch.Tensor
