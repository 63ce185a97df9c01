"""Cycled 4D-Var beside DAPPER's iterative ensemble smoother, on the same Lorenz-96 data."""

import time

import dapper
import dapper.mods as modelling
import torch
from dapper.da_methods import iEnKS
from dapper.mods import Lorenz96
from dapper.tools import progressbar
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row
from benchmarks.lorenz96 import mean_rms, twin
from torchsparse.assimilation import FourDVar

CYCLES = 1000


def ienks(truth, y):
    """The CPU time and error of the settings that DAPPER suggests for this experiment."""
    progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = True
    dapper.set_seed(1)
    observe = modelling.partial_Id_Obs(40, torch.arange(40).numpy()) | {"noise": 1}
    times = modelling.Chronology(0.05, dko=4, Ko=len(y) - 2, BurnIn=0)
    prior = modelling.GaussRV(mu=y[0], C=1.0)
    model = modelling.HiddenMarkovModel(
        {"M": 40, "model": Lorenz96.step, "noise": 0}, observe, times, prior
    )
    method, start = iEnKS("Sqrt", N=20, Lag=4, xN=2), time.process_time()
    method.assimilate(
        model, truth.repeat(4, 0)[:-3], y[1:]
    )  # the truth serves its statistics alone
    seconds = time.process_time() - start
    return seconds, mean_rms(torch.tensor(method.stats.mu.a - truth[1:])[None, 29:])


def comparisons(device):
    torch.set_num_threads(1)
    step, truth, y, _ = twin(0, CYCLES, 4, 1.0)
    with threadpool_limits(1):
        start = time.process_time()
        states = FourDVar(step, noise=1.0).filter(y.to(device), lag=4).states.cpu()
        ours = time.process_time() - start
        theirs, error = ienks(truth[0].numpy(), y[0].numpy())
    reached = mean_rms((states - truth)[:, 30:])
    note = f"CPU time on one thread; error {reached:.3f} against {error:.3f}"
    yield Row(f"Lorenz-96, {CYCLES:,} cycles", "DAPPER's iEnKS, 20 members", ours, theirs, 1, note)
