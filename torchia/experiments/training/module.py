"""Train a precoder, without labels."""

import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchia.experiments.seeds import keyed_rng
from torchia.experiments.training.batch import Batch
from torchia.experiments.training.clipping import clipped_per_network
from torchia.experiments.training.exploration import explored
from torchia.experiments.training.losses import LOSSES, loss_of
from torchia.experiments.training.scoring import scored
from torchia.io.checkpoints import checkpoint_header, network_of, recipe_of, require_replaced_layers
from torchia.learning.message_passing import MessagePassing
from torchia.learning.settings import Learned
from torchia.learning.training_range import RangeTracker
from torchia.problem.arguments import non_negative, real_number
from torchia.solvers import over_the_air as air
from torchia.solvers.registry import NAMES, build, unfolded
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.system.pytorch import entry_point

_WARM_UP = 0.05  # the share of all steps over which the learning rate rises
_MAX_GRAD_NORM = 0.3  # rare channels have huge gradients, which would linger in Adam's averages


class UnfoldingModule(LightningModule):
    """Unsupervised training of a precoder on batches of `ChannelDataModule`.

    Args:
        solver: the name of the solver to unfold.
        layers: how many iterations.
        options: further arguments of `unfolded()`, such as `shared`, `streams` or `pretrained`.
        learning_rate: Adam's peak rate; it warms up, and then falls to zero along a cosine.
        precoder: a module to train in place of the one described above. It is called as
            `precoder(H, power)` and returns a `Solution`, or beamformers within the budgets.
            With estimates, `H` is those, and it gets their `error_variance` if it takes that.
        loss: "relative_sum_rate", which divides by the direct links' rates without interference;
            "sum_rate"; "log_sum_rate"; "max_min"; "proportional_fair"; or a function, or its import
            path, from the rates `[B, K]` to losses `[B]`.
        weights: the weights of the users' rates, in the loss and in the logs.
        exact: a reference solver to log for comparison, or its name or import path. By default it
            is the solver for a fairness loss, or the one that was unfolded, or else "wmmse".
        weight_decay: AdamW's weight decay. It keeps learned settings from drifting to their limits.
        clipped_share: for unfolded WMMSE with `design="general"`, the share of a batch whose
            gradients are scaled down to the largest norm among the rest. That steadies deep
            networks on varied channels, and costs rate on a narrow distribution.
        over_the_air: train it as an `OverTheAirPrecoder` with these arguments, such as
            `{pilots: 16}`. By default it has a round for each layer.
    """

    def __init__(
        self,
        solver: str = "reconfigurable",
        layers: int = 10,
        options: dict[str, Any] | None = None,
        learning_rate: float = 0.006,
        precoder: nn.Module | None = None,
        loss: str | Callable[[Tensor], Tensor] = "relative_sum_rate",
        weights: list[float] | None = None,
        exact: str | nn.Module | None = None,
        weight_decay: float = 0.0,
        clipped_share: float = 0.25,
        over_the_air: dict[str, Any] | bool | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["precoder", "loss", "weights", "exact"], logger=False)
        if precoder is None:
            precoder = unfolded(solver, layers=layers, **options or {})
        if not isinstance(precoder, nn.Module):
            raise TypeError(f"precoder must be a torch.nn.Module instance, got {precoder!r}")
        if over_the_air not in (None, False):
            precoder = _over_the_air(precoder, over_the_air)
        self.precoder = precoder
        self.arguments: dict[str, Any] = {}  # the precoder's constructor arguments, from `fit`
        self.learning_rate = real_number("learning_rate", learning_rate, 0)
        self.weight_decay = real_number("weight_decay", weight_decay, 0)
        self.clipped_share = real_number("clipped_share", clipped_share, 0)
        if self.clipped_share >= 1:
            raise ValueError(f"clipped_share must be below 1, got {clipped_share!r}")
        checked = None if weights is None else non_negative("weights", weights)
        self.weights = None if checked is None else checked.flatten().tolist()
        self.loss = loss_of(loss)
        # `load_from_checkpoint` restores these. Import paths stay out, since they would run code.
        self.hparams["weights"] = self.weights
        for name, value, known in (("loss", loss, LOSSES), ("exact", exact, NAMES)):
            if isinstance(value, str) and value in known:
                self.hparams[name] = value
        exact = build(exact) if isinstance(exact, str) else exact
        if not isinstance(exact, nn.Module | None):
            raise TypeError(f"exact must be a solver or its name, got {exact!r}")
        self._chosen_exact = (exact,)  # a tuple keeps it out of the state dict
        self._exact_scores: dict[int, dict[str, Tensor]] = {}  # cached by validation batch
        self._loss_name = getattr(loss, "__name__", str(loss))

    @property
    def recipe(self) -> dict[str, Any]:
        return recipe_of(self.precoder)

    def _exact(self) -> nn.Module:
        (chosen,) = self._chosen_exact
        if chosen is not None:
            return chosen.eval()
        is_fair = self._loss_name in ("max_min", "proportional_fair")
        name = self._loss_name if is_fair else self.recipe.get("solver", "wmmse")
        return build(name, streams=self.recipe.get("streams"))

    def _weighted(self, batch: Batch) -> Batch:
        """Multiply the batch's user weights by this module's `weights`."""
        if self.weights is None:
            return batch
        count, users = len(batch.channels), batch.channels.shape[-4]
        if len(self.weights) != users:
            raise ValueError(f"weights must list one for each of {users} users, got {self.weights}")
        own = batch.snr_db.new_tensor(self.weights, dtype=torch.float64).expand(count, -1)
        return batch._replace(weights=own if batch.weights is None else own * batch.weights)

    def setup(self, stage: str) -> None:
        if self.trainer.precision == "16-true":  # Adam's averages and budgets exceed float16
            raise ValueError("the trainer's precision must be 32-true or 64-true, got 16-true")
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(
                "the trainer's accelerator must be cpu or cuda, since mps has no float64"
            )

    @entry_point
    def training_step(self, batch: Batch, index: int) -> Tensor:
        def objective(*values: Any) -> Tensor:
            networks = batch._replace(**dict(zip(by_network, values, strict=True)))
            found = scored(self.precoder, networks)
            for name, rates in found.sum_rates.items():
                self.log(f"train/{name}", rates.mean(), prog_bar=name == "sum_rate")
            return self.loss(found.rates, networks)

        given = self._weighted(batch)._asdict()
        by_network = [name for name, x in given.items() if name != "serving" and torch.is_tensor(x)]
        inputs = tuple(given[name] for name in by_network)
        with (
            _recording_input_ranges(self.precoder),
            clipped_per_network(self.precoder, self.clipped_share),
        ):
            loss = explored(self.precoder, objective, inputs, keyed_rng(batch.seed)).mean()
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError("the precoder's beamformers must depend on its parameters, but do not")
        self.log("train/loss", loss)
        return loss

    @entry_point
    def validation_step(self, batch: Batch, index: int) -> None:
        batch = self._weighted(batch)
        with self._learned_values() as learned:
            found = scored(self.precoder, batch)
        if index not in self._exact_scores:
            self._exact_scores[index] = scored(self._exact().to(self.device), batch).measures()
        solution = found.solution
        scores = found.measures() | {"streams": solution.streams}
        scores |= {f"exact_{name}": x for name, x in self._exact_scores[index].items()}
        label = batch.name or f"{batch.snr_db[0].item():g}dB"
        logged = {f"val/{name}": values for name, values in scores.items()}
        logged |= {f"val_{name}/{label}": values for name, values in scores.items()}
        logged["val/loss"] = self.loss(found.rates, batch)
        layers = () if solution.history is None else solution.history.T
        logged |= {f"val_layer/{i + 1:02}": rates for i, rates in enumerate(layers)}
        logged |= {name: torch.stack(values) for name, values in learned.items()}
        means = {name: values.double().mean() for name, values in logged.items()}
        self.log_dict(means, batch_size=len(batch.snr_db), sync_dist=True)

    @property
    def _stages(self) -> list[nn.Module]:
        precoder = network_of(self.precoder)
        return [*precoder.stages] if isinstance(precoder, UnfoldedPrecoder) else [precoder]

    @contextmanager
    def _learned_values(self) -> Iterator[dict[str, list[Tensor]]]:
        """Record the learned modules' mean outputs, which say more than their parameters do."""
        seen: dict[str, list[Tensor]] = defaultdict(list)

        def record(name: str, layer: int, module: nn.Module, arguments: Any, output: Any) -> None:
            named = {name: output} if isinstance(module, Learned) else output[0]._asdict()
            for setting, values in named.items():
                if values is not None:
                    seen[f"learned_{setting}/{layer + 1:02}"].append(values.mean())

        with ExitStack() as hooks:
            for i, stage in enumerate(self._stages):
                for name, module in stage.named_modules():
                    if isinstance(module, Learned | MessagePassing):
                        hook = functools.partial(record, name, i)
                        hooks.callback(module.register_forward_hook(hook).remove)
            yield seen

    def on_fit_start(self) -> None:
        self._exact_scores.clear()
        data = getattr(getattr(self.trainer, "datamodule", None), "settings", {})
        names = {"loss": self._loss_name, "exact": type(self._exact()).__name__}
        settings = {**self.recipe, **names, "learning_rate": self.learning_rate, **data}
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, {"val/sum_rate": math.nan}, step=self.global_step)
            else:
                logger.log_hyperparams(settings)

    def on_validation_end(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and not self.trainer.sanity_checking:
                for i, stage in enumerate(self._stages):
                    if parameters := [_real(x).flatten() for x in stage.parameters()]:
                        tag, values = f"weights/{i + 1:02}", torch.cat(parameters)
                        logger.experiment.add_histogram(tag, values, self.global_step)

    def configure_optimizers(self) -> Any:
        parameters = list(self.parameters())
        if not parameters:
            raise ValueError(f"precoder must have parameters to train, got {self.precoder!r}")
        is_real = all(x.is_floating_point() for x in parameters)
        optimizer = torch.optim.AdamW(
            parameters,
            self.learning_rate,
            betas=(0.9, 0.99),
            weight_decay=self.weight_decay,
            fused=is_real or None,
        )
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:  # an open-ended run keeps its rate
                return 1.0
            return min((step + 1) / (_WARM_UP * steps), (1 + math.cos(math.pi * step / steps)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRAD_NORM, error_if_nonfinite=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchia"] = checkpoint_header(self.precoder, self.arguments)
        if self.loss not in LOSSES.values():
            checkpoint["torchia"]["own_loss"] = self._loss_name

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torchia", {}).get("recipe")
        # The network adopts the checkpoint's `design`, unless the user chose one.
        is_asked = "design" in (self.hparams.get("options") or {})
        names = {*(stored or ()), *self.recipe} - (set() if is_asked else {"design"})
        if not isinstance(stored, dict) or any(stored.get(x) != self.recipe.get(x) for x in names):
            raise ValueError(f"the checkpoint is of {stored}, but this run has {self.recipe}")
        before = checkpoint["torchia"].get("over_the_air")
        now = checkpoint_header(self.precoder, {}).get("over_the_air")
        if (before is None) != (now is None):
            raise ValueError(f"the checkpoint has over_the_air={before}, but this run has {now}")
        if before != now:
            warnings.warn(
                f"the checkpoint was trained with over_the_air={before}, but this run goes on with "
                f"{now}; to keep it, pass it again (--model.over_the_air)",
                stacklevel=2,
            )
        require_replaced_layers(checkpoint["torchia"], self.precoder, "the checkpoint")
        if (own := checkpoint["torchia"].get("own_loss")) and self.loss in LOSSES.values():
            warnings.warn(
                f"the checkpoint was trained with the loss {own}, which it cannot hold, so "
                f"training would go on with {self._loss_name}; pass that loss again as loss=",
                stacklevel=2,
            )
        for name in ("loss", "weights"):
            given = self.hparams.get(name)
            if (before := checkpoint.get("hyper_parameters", {}).get(name, given)) != given:
                warnings.warn(
                    f"the checkpoint was trained with {name}={before!r}, but this run goes on with "
                    f"{given!r}; to keep it, pass it again (--model.{name})",
                    stacklevel=2,
                )


def _over_the_air(precoder: nn.Module, settings: Any) -> nn.Module:
    """By default with a round for each layer."""
    if not isinstance(precoder, UnfoldedPrecoder):
        return air.over_the_air(precoder, settings, "over_the_air")
    wrapped = air.OverTheAirPrecoder(precoder, rounds=precoder.max_iterations)
    wrapped = air.over_the_air(wrapped, settings, "over_the_air")
    if wrapped.rounds < len(precoder.stages):
        raise ValueError(
            f"over_the_air must have a round for each of {len(precoder.stages)} layers, "
            f"got {wrapped.rounds}"
        )
    return wrapped


@contextmanager
def _recording_input_ranges(precoder: nn.Module) -> Iterator[None]:
    """In this block, widen each learned module's `trusted_range` to cover its inputs."""
    with ExitStack() as hooks:
        for module in precoder.modules():
            if isinstance(module, RangeTracker) and module.trusted_range is not None:
                hook = module.register_forward_pre_hook(lambda part, given: part.widen(given[0]))
                hooks.callback(hook.remove)
        yield


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
