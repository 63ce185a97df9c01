import copy
import io

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from tests.solvers.problems import K, draw, model
from torchsparse import optim, penalties

PENALTIES = {
    "ISTA": penalties.L1(0.05),
    "FISTA": penalties.L1(0.05),
    "ReweightedL1": penalties.LogSum(0.01, 0.1),
    "IHT": penalties.Sparsity(K),
    "MatchingPursuit": penalties.Sparsity(K),
    "OMP": penalties.Sparsity(K),
    "CoSaMP": penalties.Sparsity(K),
}
GREEDY = ("MatchingPursuit", "OMP", "CoSaMP")
each = pytest.mark.parametrize("name", PENALTIES)


class Fit(nn.Module):
    """The unknown of a saturated problem, cut into parameters of several shapes."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        A, x = draw(1, dtype=dtype)
        self.operator, self.truth = model("saturated", A), x
        self.y = self.operator(x) + 0.01 * torch.sin(torch.arange(len(A)))
        self.parts = nn.ParameterList(torch.zeros(s, dtype=dtype) for s in [(4, 5), (15,), ()])

    @property
    def x(self):
        return torch.cat([part.flatten() for part in self.parts])[None]

    def loss(self):
        return (self.operator(self.x) - self.y).square().sum()

    def run(self, optimizer, steps):
        def closure():
            optimizer.zero_grad()
            loss = self.loss()
            loss.backward()
            return loss

        return [optimizer.step(closure) for _ in range(steps)]


def steps_for(name):
    return 8 if name in GREEDY else 120


@each
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_reaches_the_answer_of_the_solver(name, dtype):
    fit = Fit(dtype)
    optimizer = getattr(optim, name)(fit.parameters(), PENALTIES[name])
    assert isinstance(optimizer, torch.optim.Optimizer)
    with torch.device("meta"):
        losses = fit.run(optimizer, steps_for(name))
    expected = getattr(ts.solvers, name)()(ts.Problem(fit.operator, fit.y, PENALTIES[name])).x
    assert_close(fit.x, expected, atol=1e-5 if dtype == torch.float64 else 1e-3, rtol=0)
    assert torch.equal(fit.x != 0, expected != 0)
    assert_close(losses[0], fit.y.square().sum())


@pytest.mark.filterwarnings("ignore::torchsparse.ConvergenceWarning")
@pytest.mark.parametrize("name", ["ISTA", "FISTA"])
@pytest.mark.parametrize("lr", [None, 0.1])
def test_makes_the_same_iterates_as_the_solver(name, lr):
    fit = Fit()
    fit.run(getattr(optim, name)(fit.parameters(), PENALTIES[name], lr=lr), 7)
    solver = getattr(ts.solvers, name)(max_iter=7, step_size=lr)
    assert_close(fit.x, solver(ts.Problem(fit.operator, fit.y, PENALTIES[name])).x)


@each
def test_a_saved_state_resumes_exactly(name):
    fit, file = Fit(), io.BytesIO()
    optimizer = getattr(optim, name)(fit.parameters(), PENALTIES[name])
    fit.run(optimizer, 2)
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(fit)
    resumed = getattr(optim, name)(twin.parameters(), PENALTIES[name])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    fit.run(optimizer, 3)
    twin.run(resumed, 3)
    assert torch.equal(fit.x, twin.x)
    assert_close(optimizer.state_dict()["state"], resumed.state_dict()["state"], atol=0, rtol=0)


@each
def test_groups_have_their_own_penalties(name):
    target = torch.tensor([3.0, -2.0, 0.01], dtype=torch.float64)
    a, b, frozen = (nn.Parameter(torch.zeros(3, dtype=torch.float64)) for _ in range(3))
    frozen.requires_grad_(False).fill_(0.001)
    counted = isinstance(PENALTIES[name], penalties.Sparsity)
    penalty = penalties.Sparsity(1) if counted else penalties.L1(2.0)
    groups = [{"params": [a, frozen]}, {"params": [b], "penalty": None}]
    optimizer = getattr(optim, name)(groups, penalty)
    for _ in range(30):
        optimizer.step(lambda: (a - target).square().sum() + (b - target).square().sum())
    assert_close(a.data, target.new_tensor([3, 0, 0] if counted else [2, -1, 0]), atol=1e-5, rtol=0)
    assert_close(b.data, target, atol=1e-5, rtol=0)
    assert (frozen == 0.001).all()


def test_a_fixed_rate_needs_no_closure_and_follows_a_scheduler():
    w = nn.Parameter(torch.tensor([1.0, 0.1]))
    optimizer = optim.ISTA([w], penalties.L1(1.0), lr=0.2)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    for _ in range(2):
        w.grad = torch.tensor([1.0, 0.0])
        optimizer.step()
        scheduler.step()
    assert_close(w.data, torch.tensor([1 - 0.4 - 0.2, 0]))


def test_runs_of_one_step_share_their_dropout():
    w, masks = nn.Parameter(torch.zeros(50)), []

    def closure():
        masks.append(nn.functional.dropout(torch.ones(50)))
        return (masks[-1] * w - 1).square().sum()

    optimizer = optim.FISTA([w], penalties.L1(0.1))
    optimizer.step(closure)
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    optimizer.step(closure)
    assert not torch.equal(masks[-1], masks[0])


@each
def test_a_broken_loss_raises_and_leaves_the_parameters(name):
    w = nn.Parameter(torch.ones(2))
    with pytest.raises(FloatingPointError, match="not finite"):
        getattr(optim, name)([w], PENALTIES[name]).step(lambda: (-w).sqrt().sum())
    assert w.tolist() == [1, 1]


def test_misuse_is_named():
    w = nn.Parameter(torch.ones(2))
    with pytest.raises(ValueError, match="needs a closure"):
        optim.FISTA([w], penalties.L1(1)).step()
    with pytest.raises(ValueError, match="Sparsity"):
        optim.OMP([w], penalties.L1(1))
    with pytest.raises(TypeError, match="penalties"):
        optim.ISTA([w], 0.1)


@each
@pytest.mark.filterwarnings("ignore")
def test_inside_a_lightning_module(name):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.fit = Fit()

        def training_step(self, batch):
            return self.fit.loss()

        def configure_optimizers(self):
            return getattr(optim, name)(self.parameters(), PENALTIES[name])

    module, plain = Module(), Fit()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_steps=3, accelerator="cpu", **quiet).fit(module, [torch.zeros(1)] * 3)
    plain.run(getattr(optim, name)(plain.parameters(), PENALTIES[name]), 3)
    assert plain.x.any()
    assert_close(module.fit.x, plain.x)
