"""Train an unfolded precoder to maximise the sum rate."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchia.experiments.seeds import stream
from torchia.experiments.training.data import Batch
from torchia.experiments.training.exploration import explored
from torchia.io.checkpoints import checkpoint_header
from torchia.layers.learned import Learned
from torchia.linalg import abs2
from torchia.problem.arguments import real_number
from torchia.signals import direct_links
from torchia.solvers.registry import SOLVERS, unfolded
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.system.transforms import entry_point

_WARM_UP = 0.05  # of the run


class UnfoldingModule(LightningModule):
    """Unsupervised training of `solver.unfolded(layers)` on batches of `ChannelDataModule`.

    Args:
        solver: the name of the solver to unfold.
        layers: how many iterations.
        options: further arguments of `unfolded()`, such as `shared` or `pretrained`.
        learning_rate: Adam's peak rate; it warms up, and then falls to zero along a cosine.
        precoder: a network of your own making, to train in place of the one described above.
    """

    def __init__(
        self,
        solver: str = "reconfigurable",
        layers: int = 10,
        options: dict[str, Any] | None = None,
        learning_rate: float = 0.006,
        precoder: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="precoder", logger=False)
        if precoder is None:
            precoder = unfolded(solver, layers=layers, **options or {})
        if not isinstance(precoder, UnfoldedPrecoder):
            raise TypeError(f"precoder must come from unfolded(), got {type(precoder).__name__}")
        self.precoder = precoder
        self.learning_rate = real_number("learning_rate", learning_rate, 0)
        self._exact_rates: dict[int, Tensor] = {}  # by batch: the validation set is fixed

    def setup(self, stage: str) -> None:
        if self.trainer.precision == "16-true":  # Adam's averages and the budgets leave its range
            raise ValueError("the trainer's precision must be 32-true or 64-true, got 16-true")
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(
                "the trainer's accelerator must be cpu or cuda, since mps has no float64"
            )

    @entry_point
    def training_step(self, batch: Batch, index: int) -> Tensor:
        def objective(channels: Tensor, power: Tensor) -> Tensor:
            return self.precoder(channels, power, serving=batch.serving).sum_rate

        inputs = (batch.channels, batch.power)
        sum_rate = explored(self.precoder, objective, inputs, stream(batch.seed))
        self.log("train/sum_rate", sum_rate.mean(), prog_bar=True)
        # Rates are taken relative to what the direct links offer, or high SNR would rule the loss.
        links = batch.channels[:, :, list(batch.serving)] if batch.serving else batch.channels
        offered = (abs2(direct_links(links)).sum((-2, -1)) * batch.power).log1p().sum(-1)
        return -(sum_rate * math.log(2) / offered.clamp_min(1e-12)).mean()

    @entry_point
    def validation_step(self, batch: Batch, index: int) -> None:
        with self._learned_values() as learned:
            solution = self.precoder(batch.channels, batch.power, serving=batch.serving)
        if index not in self._exact_rates:
            exact = SOLVERS[self.precoder.recipe["solver"]]()
            self._exact_rates[index] = exact(
                batch.channels, batch.power, serving=batch.serving
            ).sum_rate
        assert solution.history is not None
        figures = {
            "sum_rate": solution.sum_rate,
            "exact_sum_rate": self._exact_rates[index],
            "streams": solution.streams,
        }
        snr = f"{batch.snr_db[0].item():g}dB"
        logged = {f"val/{name}": values for name, values in figures.items()}
        logged |= {f"val_{name}/{snr}": values for name, values in figures.items()}
        logged |= {f"val_layer/{i + 1:02}": rates for i, rates in enumerate(solution.history.T)}
        logged |= {name: torch.stack(values) for name, values in learned.items()}
        means = {name: values.double().mean() for name, values in logged.items()}
        self.log_dict(means, batch_size=len(batch.snr_db), sync_dist=True)

    @contextmanager
    def _learned_values(self) -> Iterator[dict[str, list[Tensor]]]:
        """Collect what the learned modules put out, which says more than their weights do."""
        seen: dict[str, list[Tensor]] = defaultdict(list)
        with ExitStack() as hooks:
            for i, stage in enumerate(self.precoder.stages):
                for name, module in stage.named_modules():
                    if isinstance(module, Learned):
                        tag = f"learned_{name}/{i + 1:02}"
                        hook = module.register_forward_hook(
                            lambda _, __, output, tag=tag: seen[tag].append(output.mean())
                        )
                        hooks.callback(hook.remove)
            yield seen

    def on_fit_start(self) -> None:
        self._exact_rates.clear()
        data = getattr(getattr(self.trainer, "datamodule", None), "settings", {})
        settings = {**self.precoder.recipe, "learning_rate": self.learning_rate, **data}
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, {"val/sum_rate": math.nan}, step=self.global_step)
            else:
                logger.log_hyperparams(settings)

    def on_validation_end(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and not self.trainer.sanity_checking:
                for i, stage in enumerate(self.precoder.stages):
                    if weights := [weight.flatten() for weight in stage.parameters()]:
                        tag, values = f"weights/{i + 1:02}", torch.cat(weights)
                        logger.experiment.add_histogram(tag, values, self.global_step)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:  # an open-ended run keeps its rate
                return 1.0
            return min((step + 1) / (_WARM_UP * steps), (1 + math.cos(math.pi * step / steps)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Rare channels have huge gradients, which would stay in Adam's averages for long.
        nn.utils.clip_grad_norm_(self.parameters(), 0.3, error_if_nonfinite=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchia"] = checkpoint_header(self.precoder)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torchia", {}).get("recipe")
        if stored != self.precoder.recipe:
            raise ValueError(
                f"the checkpoint is of {stored}, but this run has {self.precoder.recipe}"
            )
