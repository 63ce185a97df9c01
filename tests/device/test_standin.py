"""The stand-in keeps the rules that the other tests rely on."""

import threading

import pytest
import torch
from torch.nn.functional import pad

from tests.device import build
from tests.device.comparison import assert_agree, randn
from tests.device.standin import (
    DEVICE,
    SIMULATED,
    count_transfers,
    strict_cuda,
    strict_mps,
    without_float64,
)

HOST = randn(8, 8)
A = HOST.to(DEVICE)

pytestmark = pytest.mark.skipif(not SIMULATED, reason="tests the stand-in itself")


def test_it_computes_what_the_cpu_does():
    def job(a):
        slope = torch.func.grad(lambda x: x.sin().sum())(a)
        return (
            a @ a,
            torch.fft.rfft2(a),
            torch.linalg.solve(a, a.T),
            a[a > 0],
            a * HOST[0, 0],
            slope,
        )

    assert_agree(job(A), job(HOST), tol=0)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: A + HOST,
        lambda: A @ HOST,
        lambda: torch.cat([A, HOST]),
        lambda: A.gather(0, torch.zeros(1, 1, dtype=torch.long)),
        lambda: HOST[torch.tensor([0, 1], device=DEVICE)],
        lambda: torch.conv1d(A[None], HOST[None]),
        lambda: torch.randn(2, device=DEVICE, generator=torch.Generator()),
        A.numpy,
    ],
)
def test_it_refuses_mixed_devices(mistake):
    with pytest.raises((RuntimeError, TypeError), match=r"device|generator"):
        mistake()


def test_its_backward_pass_has_a_thread_of_its_own():
    x, threads = A.clone().requires_grad_(), []
    x.register_hook(lambda _: threads.append(threading.get_ident()))
    x.sum().backward()
    assert len({*threads, threading.get_ident()}) == 2


def test_it_counts_transfers():
    with count_transfers() as counts:
        _ = A[0, 0].item(), A.cpu(), A[A > 0], HOST.to(DEVICE), A[torch.tensor([0])], A + 1
        HOST.to(DEVICE, non_blocking=True)
    assert counts == {("read", None): 3, ("write", None): 2, ("queued write", None): 1}


def test_it_follows_torchs_flags_for_tf32():
    def is_rounded(product):
        error = (product(A).cpu() - product(HOST)).norm() / product(HOST).norm()
        assert error == 0 or 1e-5 < error < 1e-3
        return error > 0

    assert is_rounded(lambda a: torch.conv1d(a[None], a[..., None]))
    assert not is_rounded(lambda a: a @ a)
    with strict_cuda():
        assert is_rounded(lambda a: a @ a)


@pytest.mark.parametrize(
    "call",
    [
        lambda: A.cumsum(0),
        lambda: A.nanmedian(0),
        lambda: A.kthvalue(2),
        lambda: pad(A.clone().requires_grad_(), (1, 1), "reflect").sum().backward(),
    ],
)
def test_it_follows_the_deterministic_flag(call):
    call()
    with strict_cuda(), pytest.raises(RuntimeError, match="deterministic implementation"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        A.double,
        lambda: HOST.double().to(DEVICE),
        lambda: A.sum(dtype=torch.float64),
        lambda: A.to(torch.complex128),
    ],
)
def test_it_can_do_without_float64(call):
    call()
    with without_float64(), pytest.raises(TypeError, match="no float64"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda a: torch.linalg.eigh(a @ a.T),
        torch.linalg.svdvals,
        torch.linalg.eigvals,
        torch.linalg.matrix_exp,
        lambda a: a.mode(0),
    ],
)
def test_it_can_do_without_the_operations_that_mps_lacks(call):
    with strict_mps():
        call(HOST)
        torch.linalg.cholesky(A @ A.T + A.new_ones(8).diag())
        with pytest.raises(NotImplementedError, match="no kernel for"):
            call(A)
    call(A)


def test_a_changed_source_is_built_again_and_that_needs_a_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    assert build.library().exists()
    changed = tmp_path / "standin.cpp"
    changed.write_bytes(build.SOURCE.read_bytes() + b"\n")
    with pytest.raises(RuntimeError, match=r"needs a C\+\+20 compiler"):
        build.library(changed)
