"""The Lightning module that improves a dynamical model through 4D-Var."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torchsparse.assimilation import Analysis, FourDVar
from torchsparse.assimilation.inputs import make_window
from torchsparse.core.checks import as_data, check_untrained
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.numerics.batch import cast, total
from torchsparse.core.runtime import notices
from torchsparse.core.term import Term
from torchsparse.core.trial import trial_points
from torchsparse.learned.eager import eager
from torchsparse.learned.factors import Factors
from torchsparse.learned.training.estimator import Batch, Estimator, like_estimate

# The largest factor on the model error. Much less of it is the strong constraint in effect.
_ERROR_LIMIT = 100.0


class Assimilation(Estimator):
    """Trains a step and an observer so that 4D-Var predicts observations that it was not given.

    ``model(y)`` maps ``(batch, times, ...)`` data to the states of ``assimilation.FourDVar``. The
    loss is the logarithm of ``Σ (h(s_t) - y_t)² / noise²`` over the held-out observations.

    Args:
        step: A module from a batch of states to the next. All its parameters are trained.
        observe: A module from states to what is observed, trained too. None observes the state.
        noise: The standard deviation of the observations' errors, or a list with one for each.
        model_error: That of the error of one step, or a list. Zero is the strong constraint.
        background: The mean of the prior for each window's first state, or a list.
        background_error: Its standard deviation, or a list.
        state_shape: Of one state, if neither the modules nor the data tell it.
        learn_model_error: Learn a factor on ``model_error``.
        max_iter: Of each window's last Gauss-Newton solve.
        tol: Its tolerance.
        learning_rate: Adam's rate for the logarithm of that factor.
        network_rate: Its rate for the parameters of ``step`` and ``observe``.

    Example:
        >>> model = Assimilation(nn.Identity(), noise=1.0, model_error=1.0)
        >>> model(torch.tensor([[[0.0], [torch.nan], [4.0]]])).flatten().round(decimals=3)
        tensor([1., 2., 3.])
    """

    def __init__(
        self,
        step: nn.Module,
        observe: nn.Module | None = None,
        *,
        noise: float | list[float],
        model_error: float | list[float] = 0.0,
        background: float | list[float] | None = None,
        background_error: float | list[float] | None = None,
        state_shape: Sequence[int] | None = None,
        learn_model_error: bool = False,
        max_iter: int = 100,
        tol: float | None = None,
        learning_rate: float = 0.05,
        network_rate: float = 0.01,
    ) -> None:
        super().__init__(learning_rate, network_rate)
        if not (isinstance(step, nn.Module) and isinstance(observe, nn.Module | None)):
            raise TypeError("step and observe must be modules, so that their parameters are found")
        check_untrained("model_error", model_error)  # learn_model_error trains it
        self.step, self.observe, self.state_shape = step, observe, state_shape
        self.noise, self.model_error = noise, model_error
        self.background, self.background_error = background, background_error
        self.learn_model_error, self.max_iter, self.tol = learn_model_error, max_iter, tol
        self.factor = Factors(1, _ERROR_LIMIT, tied=True) if learn_model_error else None
        if self.method().model_error is None and learn_model_error:
            raise ValueError("learn_model_error needs a positive model_error to start from")
        # The parameters as they were given, for the score with nothing learned.
        self.initial = nn.Module()
        for index, parameter in enumerate(self.parameters()):
            self.initial.register_buffer(str(index), parameter.detach().clone())
        self._verdicts: list[Tensor] = []

    def method(self) -> FourDVar:
        """The 4D-Var with what has been learned, for error bars, filtering and other data."""
        error = torch.tensor(self.model_error, dtype=torch.float64, device="cpu")
        if self.factor is not None:
            factor = self.factor()[0]
            error = cast(error, factor) * factor
        return FourDVar(
            self.step,
            self.observe,
            noise=self.noise,
            model_error=error,
            background=self.background,  # type: ignore[arg-type]
            background_error=self.background_error,
            shape=self.state_shape,
            max_iter=self.max_iter,
            tol=self.tol,
        )

    @eager
    def forward(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        return self._analysis(y, x0).states

    def _analysis(self, y: Tensor, x0: Tensor | None) -> Analysis:
        if as_data("y", y).ndim < 3:
            raise ValueError(
                f"y must have shape (batch, times, variables, ...), found {tuple(y.shape)}; "
                "on the command line, use TrajectoryData"
            )
        with self._evaluating():
            return self.method()(y, x0)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Dropout or batch statistics would change the objective while it is minimised."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for module, mode in modes:
                module.training = mode

    @contextmanager
    def _as_given(self) -> Iterator[None]:
        """Put the initial parameters back for a while."""
        given = dict(zip(self.parameters(), self.initial.buffers(), strict=True))
        snapshot = ParameterSnapshot(self)
        with snapshot.restored([given.get(tensor, tensor) for tensor in snapshot.trainable]):
            yield

    def untrained(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        with self._as_given(), notices.collected():
            return self(y, x0)

    def squared_error(self, estimate: Tensor, batch: Batch, trained: bool = True) -> Tensor:
        if "x" in batch:
            return total((estimate - like_estimate(batch["x"], estimate)).square())
        with nullcontext() if trained else self._as_given(), self._evaluating(), trial_points():
            window = make_window(self.method(), batch["held"], promote=False)
            return Term(window.observations(), window.y, covariance=window.noise)(estimate)

    def reference(self, batch: Batch) -> Tensor:
        if "x" in batch:
            return total(batch["x"].square())
        held = batch["held"].nan_to_num()
        return total((held / held.new_tensor(self.noise)).square())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # A model that is still wrong fits poorly as a rule; the scores say how it ends.
        with notices.collected():
            return super().training_step(batch, batch_idx)

    def _scored(self, batch: Batch) -> Tensor:
        with notices.collected():
            analysis = self._analysis(batch["y"], batch.get("x0"))
        met, misfit = analysis.converged.to(analysis.misfit), analysis.misfit
        self._verdicts.append(self._total(batch, met, misfit, torch.ones_like(misfit)))
        return analysis.states

    def _report(self, split: str) -> None:
        super()._report(split)
        met, misfit, count = self._summed_over_processes(torch.stack(self._verdicts).sum(0))
        self._verdicts.clear()
        scores = {f"{split}_converged": met / count, f"{split}_misfit": misfit / count}
        if self.factor is not None:
            scores["model_error_factor"] = self.factor()[0]
        self.log_dict(scores, sync_dist=True)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if getattr(getattr(self.trainer, "datamodule", None), "operator", None) is not None:
            raise ValueError("Assimilation takes no operator from the data; give it as observe")
        if stage == "fit" and not any(p.requires_grad for p in self.parameters()):
            raise ValueError(
                "the model has nothing to train; give the step an nn.Parameter, or set "
                "learn_model_error"
            )
