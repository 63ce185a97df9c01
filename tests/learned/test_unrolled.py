import copy
import subprocess
import sys
import weakref

import pytest
import torch
from torch import nn

import torchsparse as ts
from tests.synchronisation import count_synchronisations
from torchsparse import dynamics, learned, penalties, solvers
from torchsparse import operators as ops
from torchsparse.datasets.deconvolution import saturated_spikes
from torchsparse.datasets.linear import sparse_vectors
from torchsparse.datasets.sqg import sparse_sqg
from torchsparse.learned import LISTA, ConvProx, Dictionary, Unrolled

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse.ConvergenceWarning")

SOLVERS = {
    "ista": solvers.ISTA(),
    "ista-fixed": solvers.ISTA(step_size=0.02),
    "fista": solvers.FISTA(),
    "reweighted": solvers.ReweightedL1(inner_iter=2),
    "iht": solvers.IHT(),
    "iht-plain": solvers.IHT(refit=False, step_size=0.1),
    "gauss-newton": solvers.GaussNewton(),
    "gauss-newton-free": solvers.GaussNewton(explicit=False, cg_iter=3),
}
each_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def problem_for(solver, kind="linear", dtype=torch.float64):
    penalty = penalties.LogSum(0.02, 0.5)
    if isinstance(solver, solvers.IHT):
        penalty = penalties.L0(0.1 if kind == "nested" else 0.01)
    if kind == "nested":
        small = {
            "samples": 6,
            "levels": 2,
            "shape": (4, 4),
            "steps": 1,
            "variance": 1.0,
            "shared_points": True,
        }
        return sparse_sqg(3, 2, **small, dtype=dtype).problem(penalty)
    if kind == "saturated":
        return saturated_spikes(3, 12, chi=1.0, dtype=dtype).problem().replace(penalty=penalty)
    data = sparse_vectors(3, 8, 12, density=0.3, dtype=dtype)
    y = data.y * (1 + 0.5j) if kind == "complex" else data.y
    y[0, 0] = torch.nan
    return data.problem(penalty).replace(y=y)


def perturbed(network):
    for parameter in network.double().parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return network


def gradients(network, problem):
    return torch.autograd.grad(network(problem).x.abs().square().sum(), [*network.parameters()])


@each_solver
@pytest.mark.parametrize("kind", ["linear", "complex", "saturated", "nested"])
def test_untrained_it_is_the_classical_iteration(solver, kind):
    problem, network = problem_for(solver, kind), Unrolled(solver, 4)
    plain = copy.copy(solver)
    plain.max_iter, plain.tol = 4, 0.0
    expected = plain(problem)
    with torch.device("meta"):
        result = network(problem)
        with torch.inference_mode():
            inferred = network(problem.replace(y=problem.y.clone()))
    assert expected.x.any()
    for found in (result, inferred, network.classical(problem)):
        torch.testing.assert_close(found.x, expected.x)
        torch.testing.assert_close(found.objective, expected.objective)
    assert not inferred.x.requires_grad
    result.x.abs().square().sum().backward()
    for factors in network.factors.values():
        assert factors.own.grad.isfinite().all()


@pytest.mark.parametrize("kind", ["saturated", "nested"])
def test_the_optional_parts_start_as_the_classical_iteration(kind):
    problem = problem_for(None, kind)
    network = Unrolled(
        solvers.FISTA(),
        3,
        shape=problem.shape,
        matrices=[LISTA.of(problem.operator, problem.shape, coupled=False) for _ in range(3)],
        prox=ConvProx(),
        dictionary=Dictionary.of(problem.operator, problem.shape),
    )
    torch.testing.assert_close(network(problem).x, network.classical(problem).x)
    found = gradients(perturbed(network), problem)
    silent = [n for (n, _), g in zip(network.named_parameters(), found, strict=True) if not g.any()]
    assert silent in ([], ["matrices.0.C"])  # it multiplies the starting point, zero


def test_layers_follow_the_formula_of_lista():
    data = sparse_vectors(3, 8, 12, density=0.3)
    matrices = LISTA.of(ops.Matrix(data.matrix), coupled=False)
    network = Unrolled(solvers.ISTA(step_size=0.1), 3, learn=["threshold"], matrices=matrices)
    perturbed(network)
    eye = torch.eye(12)
    G = eye + matrices.B + matrices.w * (matrices.whitening - eye)
    W = 0.2 * G @ data.matrix.T
    S = eye - W @ data.matrix - 0.1 * matrices.C
    x = torch.zeros_like(data.x)
    for factor in network.factors["threshold"]():
        z = x @ S.T + data.y @ W.T
        x = z.sign() * (z.abs() - 0.1 * 0.1 * factor).relu()
    torch.testing.assert_close(network(data.problem(penalties.L1(0.1))).x, x)


@pytest.mark.parametrize("name", ["ista", "fista", "reweighted", "gauss-newton"])
@pytest.mark.parametrize("kind", ["linear", "nested"])
def test_gradients_match_finite_differences(name, kind):
    network, problem = perturbed(Unrolled(SOLVERS[name], 3)), problem_for(None, kind)
    names, values = zip(*network.named_parameters(), strict=True)

    def estimate(y, weight, *values):
        changed = problem.replace(y=y, penalty=problem.penalty.with_weight(weight))
        return torch.func.functional_call(network, dict(zip(names, values, strict=True)), changed).x

    inputs = problem.y.nan_to_num(), problem.penalty.weight.clone(), *values
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(estimate, inputs, fast_mode=True)


@each_solver
def test_checkpointing_changes_no_gradient(solver):
    problem, network = problem_for(solver, "nested"), perturbed(Unrolled(solver, 2))
    expected = gradients(network, problem)
    network.checkpoint = True
    torch.testing.assert_close(gradients(network, problem), expected)


def test_checkpointing_reaches_every_part_of_the_problem_once():
    data = sparse_vectors(3, 8, 12, density=0.3)
    prox = nn.Sequential(nn.Dropout(), nn.Linear(12, 12))
    network = perturbed(Unrolled(solvers.FISTA(), 3, prox=prox, blend=0.3, matrices=LISTA(12)))
    y, found = data.y.requires_grad_(), []
    for network.checkpoint in (False, True):
        size = y.square().mean()
        options = {"bounds": (-size, 1), "weights": 1 + size}
        problem = ts.Problem(ops.Matrix(size * data.matrix), y, penalties.L1(size / 99), **options)
        torch.manual_seed(0)
        found.append(torch.autograd.grad(network(problem).x.sum(), [y, *network.parameters()]))
    torch.testing.assert_close(*found)
    with pytest.raises(ValueError, match=r"write that function as an nn\.Module"):
        network(ts.Problem(lambda x: size * x, y, shape=8))


def test_checkpointing_keeps_no_layer_in_the_graph():
    def saved(**options):
        kept = []

        def pack(tensor):
            kept.append(weakref.ref(tensor))
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            result = Unrolled(solvers.FISTA(), 4, **options)(problem_for(None, "nested"))
        assert result.x.requires_grad
        return sum(ref().numel() for ref in kept if ref() is not None)

    assert saved(checkpoint=True) < saved() / 3


@each_solver
def test_first_order_gradients_are_exact_for_a_model_without_curvature(solver):
    problem = problem_for(solver)
    problem = problem.replace(operator=problem.operator.forward)  # hides that it is linear
    network = perturbed(Unrolled(solver, 3))
    expected = gradients(network, problem)
    network.second_order = False
    torch.testing.assert_close(gradients(network, problem), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("second_order", [True, False])
def test_a_rejected_overflow_leaves_the_gradient_finite(second_order):
    def cliff(x):
        return x + torch.exp(1e4 * (x - 1))

    problem = ts.Problem(cliff, torch.tensor([[30.0], [0.5]]), penalties.L1(0.1), shape=1)
    network = Unrolled(solvers.ISTA(), 6, second_order=second_order)
    torch.testing.assert_close(network(problem).x, network.classical(problem).x)
    assert all(g.isfinite().all() and g.any() for g in gradients(network, problem))


def test_divergence_warns_and_spares_the_other_items():
    problem = ts.Problem(torch.exp, torch.tensor([[1e4], [1.5]]), shape=1)
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items: met non-finite"):
        result = Unrolled(solvers.ISTA(step_size=0.2), 30)(problem)
    assert result.status == ("diverged", "max_iter")
    assert result.x.exp().flatten().tolist() == pytest.approx([1, 1.5])


def test_an_item_that_one_layer_leaves_at_zero_goes_on():
    network = Unrolled(solvers.ISTA(step_size=0.5), 2)
    network.factors["threshold"].own.data[0] = 5
    problem = ts.Problem(nn.Identity(), torch.tensor([[3.0]]), penalties.L1(1.0))
    assert network(problem).x.item() == pytest.approx(2.5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_trained_network_treats_items_alone_at_any_scale(scale):
    data, network = sparse_vectors(3, 8, 12, density=0.3), perturbed(Unrolled(solvers.FISTA(), 5))
    data.y[1] = 0
    problem = data.problem(penalties.L1(0.05 * scale))
    alone = torch.cat([network(problem.replace(y=scale * y[None])).x for y in data.y])
    torch.testing.assert_close(alone / scale, network(data.problem(penalties.L1(0.05))).x)
    assert all(g.isfinite().all() for g in gradients(network, data.problem()))


def test_factors_stay_in_range_and_tie():
    network = Unrolled(solvers.FISTA(), 4, tied=True)
    assert sum(p.numel() for p in network.parameters()) == 4
    for raw, step, momentum in ((1e9, 100, 2), (-1e9, 0.01, 0.5)):
        for parameter in network.parameters():
            parameter.data.fill_(raw)
        assert network.factors["step"]().tolist() == pytest.approx([step] * 4)
        assert network.factors["momentum"]().tolist() == pytest.approx([momentum] * 4)


def test_a_hard_threshold_can_be_learned():
    x = (torch.rand(64, 50) < 0.2).float()
    problem = ts.Problem(nn.Identity(), x + 0.1 * torch.randn_like(x), penalties.L0(0.005))
    network = Unrolled(solvers.IHT(refit=False, step_size=0.5), 1, learn=["threshold"])
    optimizer = torch.optim.Adam(network.parameters(), 0.1)
    for _ in range(25):
        optimizer.zero_grad()
        (network(problem).x - x).square().sum().backward()
        optimizer.step()
    assert torch.equal(network(problem).x != 0, x != 0)


def test_one_synchronisation_per_layer():
    def count(depth):
        network, problem = Unrolled(solvers.FISTA(), depth), problem_for(None, "saturated")
        with count_synchronisations() as counter:
            network(problem).x.sum().backward()
        return counter.count

    assert count(8) - count(3) <= 5


def test_the_layers_do_not_import_lightning():
    code = (
        "import sys, torchsparse as ts; ts.learned.Unrolled, ts.learned.Implicit, ts.learned.load"
    )
    check = "; sys.exit('pytorch_lightning' in sys.modules or 'cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code + check], check=True)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (solvers.OMP(), {}, "found OMP"),
        (solvers.ISTA(), {"learn": ["momentum"]}, "ISTA can learn"),
        (solvers.ISTA(), {"prox": [nn.Identity()]}, "1 modules for 2 layers"),
        (solvers.ISTA(), {"prox": nn.Unflatten(1, (3, 4))}, "prox must keep"),
        (solvers.ISTA(), {"prox": ConvProx(2)}, "dimension=2"),
        (solvers.ISTA(), {"shape": 5}, "does not broadcast"),
        (solvers.ISTA(), {"matrices": LISTA(5)}, "size 5"),
        (solvers.GaussNewton(), {"matrices": LISTA(12)}, "leave out matrices"),
    ],
)
def test_bad_settings_are_named(solver, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Unrolled(solver, 2, **options)(problem_for(None))


def test_first_order_gradients_refuse_a_trainable_operator():
    flow = dynamics.Lorenz96(8, forcing=nn.Parameter(torch.tensor(8.0)))
    with pytest.raises(ValueError, match="second_order=True"):
        Unrolled(solvers.ISTA(), 2, second_order=False)(ts.Problem(flow, torch.ones(1, 8)))


def test_untrained_refinement_is_the_plain_step():
    data = learned.SpikeData(count=3, measurements=40, cell=0.3, test_size=4)
    items, network = data.items("test"), learned.UnrolledRefinement(3, shape=40)
    arguments = data.operator, items["y"], items["x0"], torch.ones(4, 3)
    positions, amplitudes = network(*arguments)
    torch.testing.assert_close((positions, amplitudes), network.classical(*arguments))
    assert (positions - items["x"]).norm() < (items["x0"] - items["x"]).norm() / 5
    positions.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())
