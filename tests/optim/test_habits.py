"""The optimisers follow the conventions of torch and Lightning, or refuse by name."""

import copy
import datetime
import os
import pickle
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import MixedPrecision
from torch import distributed, nn
from torch.optim import lr_scheduler
from torch.testing import assert_close

from torchsparse import optim, penalties

L1, K = penalties.L1(0.2), penalties.Sparsity(3)
FIXED = {
    "ISTA": lambda p: optim.ISTA(p, L1, lr=0.1),
    "FISTA": lambda p: optim.FISTA(p, L1, lr=0.1),
    "ReweightedL1": lambda p: optim.ReweightedL1(p, penalties.LogSum(0.1, 1.0), lr=0.1),
    "IHT": lambda p: optim.IHT(p, K, lr=0.1),
}
ADAPTIVE = {
    "adaptive ISTA": lambda p: optim.ISTA(p, L1),
    "adaptive FISTA": lambda p: optim.FISTA(p, L1),
    "adaptive IHT": lambda p: optim.IHT(p, K),
    "OMP": lambda p: optim.OMP(p, K),
}
ALL = FIXED | ADAPTIVE
ROWS = torch.randn(32, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ROWS[:, -1] = 0.3 * ROWS[:, -1] + 2 * ROWS[:, 0] - ROWS[:, 1]
lightning_advice = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|returned `None`)")


class Regression(pl.LightningModule):
    def __init__(self, build=None, skip=()):
        super().__init__()
        self.w, self.build, self.skip = nn.Parameter(torch.zeros(6).double()), build, skip

    def forward(self, rows):
        return (rows[:, :-1] @ self.w - rows[:, -1]).square().mean()

    def training_step(self, rows, index):
        return None if index in self.skip else self(rows)

    def configure_optimizers(self):
        return self.build(self.parameters())


def fit(model, batches, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = pl.Trainer(max_epochs=5, accelerator="cpu", **dict.fromkeys(quiet, False), **options)
    trainer.fit(model, torch.utils.data.DataLoader(batches, batch_size=None))
    return model.w.detach()


def run(model, optimizer, steps=5, rows=ROWS):
    def closure():
        optimizer.zero_grad(set_to_none=False)
        loss = model(rows)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return next(model.parameters()).detach()


def plain(name, steps=5):
    model = Regression()
    return run(model, ALL[name](model.parameters()), steps)


@lightning_advice
@pytest.mark.parametrize("name", FIXED)
def test_accumulated_batches_equal_the_whole_batch(name):
    assert_close(fit(Regression(ALL[name]), ROWS.split(8), accumulate_grad_batches=4), plain(name))


@lightning_advice
@pytest.mark.parametrize("name", ADAPTIVE)
def test_adaptive_steps_refuse_accumulation(name):
    with pytest.raises(ValueError, match=r"without lr.*accumulated"):
        fit(Regression(ALL[name]), ROWS.split(8), accumulate_grad_batches=4)


@pytest.mark.parametrize("name", ALL)
def test_old_gradients_that_the_closure_zeroes_do_not_count(name):
    model = Regression()
    model.w.grad = torch.ones_like(model.w)
    assert_close(run(model, ALL[name](model.parameters())), plain(name))


def test_what_another_sparse_optimiser_left_is_not_taken_for_accumulation():
    found = []
    for zeroing in (True, False):
        model = Regression()
        run(model, ALL["OMP"](model.parameters()), 1)
        if zeroing:
            model.zero_grad()
        ALL["ISTA"](model.double().parameters()).step(lambda m=model: m(ROWS).backward())
        found.append(model.w)
    assert_close(*found)


@lightning_advice
@pytest.mark.parametrize("name", ["ISTA", "FISTA", "adaptive FISTA", "OMP"])
def test_a_skipped_batch_changes_nothing(name):
    assert_close(fit(Regression(ALL[name], skip=(0, 2)), [ROWS] * 3), plain(name))


@lightning_advice
def test_a_gradient_scaler_works_with_a_rate_and_is_refused_without():
    def scaled(name):
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=16.0))
        return fit(Regression(ALL[name]).float(), [ROWS.float()], plugins=[plugin])

    for name in ("ISTA", "FISTA"):
        assert_close(scaled(name), plain(name).float(), atol=5e-3, rtol=0)
    with pytest.raises(ValueError, match="16-mixed"):
        scaled("adaptive FISTA")


@pytest.mark.parametrize("name", ALL)
def test_a_parameter_without_a_gradient_is_left_alone(name):
    model, idle = Regression(), nn.Parameter(torch.ones(4).double())
    optimizer = ALL[name]([idle, model.w])
    run(model, optimizer, 2)
    resumed = ALL[name]([idle, model.w])
    resumed.load_state_dict(optimizer.state_dict())
    assert_close(run(model, resumed, 3), plain(name))
    assert idle.tolist() == [1] * 4
    # The roles change, and neither momentum nor the penalty moves the other one.
    resumed.step(lambda: (idle - 3).square().sum())
    assert idle.max() > 1
    assert_close(model.w.detach(), plain(name))


@pytest.mark.parametrize("name", [*ADAPTIVE, "ProjectedDescent"])
def test_a_scheduler_needs_a_rate(name):
    build = ADAPTIVE.get(name, lambda p: optim.ProjectedDescent(p, 0.1))
    optimizer = build([nn.Parameter(torch.ones(2, 1)), nn.Parameter(torch.ones(2))])
    with pytest.raises(ValueError, match="scheduler needs a learning rate"):
        lr_scheduler.StepLR(optimizer, 1)
    with pytest.raises(ValueError, match="scheduler needs a learning rate"):
        lr_scheduler.OneCycleLR(optimizer, 0.1, 10, cycle_momentum=False)


@pytest.mark.parametrize("name", FIXED)
def test_a_gradient_that_is_not_finite_is_not_thresholded_away(name):
    w = nn.Parameter(torch.ones(2))
    w.grad = torch.tensor([1, torch.nan])
    with pytest.raises(FloatingPointError, match="not finite"):
        ALL[name]([w]).step()
    assert w.tolist() == [1, 1]


def test_half_parameters_a_tensor_rate_copies_and_a_change_of_precision():
    w = nn.Parameter(torch.ones(2, dtype=torch.bfloat16))
    w.grad = torch.ones_like(w)
    optim.FISTA([w], penalties.L1(1.0), lr=torch.tensor(0.25)).step()
    assert w.tolist() == [0.5, 0.5]
    model = Regression().float()
    optimizer = ALL["FISTA"](model.parameters())
    lr_scheduler.StepLR(optimizer, 1)
    run(model, optimizer, 2, ROWS.float())
    for twin, other in (
        copy.deepcopy((model, optimizer)),
        pickle.loads(pickle.dumps((model, optimizer))),
    ):
        assert_close(run(twin.double(), other, 3), plain("FISTA"), atol=1e-6, rtol=0)


def replica(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    place = {"rank": rank, "world_size": 2, "timeout": datetime.timedelta(seconds=120)}
    distributed.init_process_group("gloo", init_method=f"file://{folder}/store", **place)
    found = {}
    for name, build in ALL.items():
        model = nn.parallel.DistributedDataParallel(Regression())
        found[name] = run(model, build(model.parameters()), 5, ROWS[rank::2])
    if rank == 0:  # a model of its own, for which it must not wait for the other process
        found["alone"] = plain("adaptive FISTA")
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()
    os._exit(0)  # freeing the model joins Gloo's threads, which may be waiting for the GIL


@pytest.mark.skipif(sys.platform != "linux", reason="forks its processes")
def test_replicas_take_the_steps_of_the_whole_batch(tmp_path):
    torch.multiprocessing.start_processes(replica, (tmp_path,), 2, start_method="fork")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_close(first.pop("alone"), plain("adaptive FISTA"))
    assert_close(first, second, rtol=0, atol=0)
    assert_close(first, {name: plain(name) for name in ALL}, rtol=0, atol=1e-6)
