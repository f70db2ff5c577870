"""Small perceptrons that compute a layer's settings: its loading, relaxation and temperature.

Their inputs are each user's powers relative to the noise. So they do not depend on units, or on the
numbers of users and antennas, and one model serves a range of SNR and interference.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from torchia.fusion import fused
from torchia.learning.designs import Redesignable
from torchia.learning.neighbourhood import NEIGHBOURHOOD_FEATURES, with_neighbourhood
from torchia.learning.training_range import RangeTracker, trust
from torchia.linalg.precision import MIN_LOADING, MIN_TEMPERATURE
from torchia.problem.arguments import real_number
from torchia.signals import Reception
from torchia.system.pytorch import entry_point, is_hooked

_HIDDEN = 16  # units


class Conditioner(RangeTracker, Redesignable):
    """A perceptron with one hidden layer, from a user's `features` to one number, initially 0.

    In the general design, the output fades to 0 outside the `trusted_range`.

    `abrupt` marks an output that decides which streams are dropped, which training treats
    separately. In the general design it also takes the features of the user's `Neighbourhood`, and
    its effect vanishes with the user's cross links: an isolated user need not drop a stream.
    """

    def __init__(self, features: int, abrupt: bool = False) -> None:
        super().__init__()
        self.abrupt = abrupt
        # A fixed draw: building a network neither needs nor disturbs the global random state.
        generator = torch.Generator().manual_seed(0)
        draw = torch.randn(_HIDDEN, features + 1, generator=generator, device="cpu")
        draw = draw.to(torch.get_default_device())
        self.hidden_weight = nn.Parameter(draw[:, 1:] / features**0.5)
        self.hidden_bias = nn.Parameter(draw[:, 0] / 2)
        self.output_weight = nn.Parameter(torch.zeros(_HIDDEN + features))
        self.output_bias = nn.Parameter(torch.zeros(()))
        self.track_range(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "trusted_range"):  # the oldest pickles have none
            self.track_range(None)

    def redesign(self, design: str) -> None:
        """Add or remove the neighbourhood's inputs. New weights are 0, so the output stays."""
        is_general = design != "basic"
        added = NEIGHBOURHOOD_FEATURES * ((is_general and self.abrupt) - _sees_neighbourhood(self))
        for weight in (self.hidden_weight, self.output_weight):  # in place, for any optimizer
            weight.data, weight.grad = pad(weight.data, (0, added)), None
        self.track_range(self.hidden_weight if is_general else None)

    def forward(self, features: Tensor) -> Tensor:
        """From `[..., features]` to `[...]`, in float64, which autocast leaves alone."""
        return _evaluated(self, features, None, None)


def _sees_neighbourhood(module: nn.Module) -> bool:
    return isinstance(module, Conditioner) and module.abrupt and module.trusted_range is not None


def _evaluated(conditioner: Conditioner, features: Tensor, *powers: Tensor | None) -> Tensor:
    """The conditioner's output; or, given a `Reception`'s `powers`, the resulting loading."""
    parameters = (conditioner.hidden_weight, conditioner.hidden_bias, conditioner.output_weight)
    inputs = (features, *parameters, conditioner.output_bias, conditioner.trusted_range, *powers)
    return (fused("perceptron", _perceptron, *inputs) or _perceptron(*inputs))[0]


def _perceptron(*inputs: Any) -> tuple[Tensor]:
    *dense, limits, signal, interference = inputs
    features, hidden_weight, hidden_bias, output_weight, output_bias = (x.double() for x in dense)
    hidden = linear(features, hidden_weight, hidden_bias).tanh()
    # Adam moves every parameter equally fast, so without the 1/4 the weights would swamp the bias.
    output = torch.cat([hidden, features], -1) @ output_weight / 4 + output_bias
    output = output if limits is None else output * trust(features, limits)
    return (output if signal is None else _loading(output, signal, interference),)


def _loading(output: Tensor, signal: Tensor, interference: Tensor) -> Tensor:
    loading = (output.tanh() * (signal / 4).log1p()).exp()
    return torch.maximum(loading, MIN_LOADING * (signal + interference))


class Learned(nn.Module):
    """A module that computes one setting of a layer. Training logs its mean output."""


class LearnedLoading(Learned):
    """A diagonal loading `[..., K]` in place of the noise variance. It starts at 1: no change.

    It is `(1 + signal / 4)^x` with `|x| < 1`, so it can lower the SNR to about 0 dB and no further.
    Beyond that, waterfilling would leave one stream, and no gradient to bring the others back.

    Args:
        abrupt: whether it decides which streams are dropped, as it does in `PrewhitenedSVD`.
    """

    def __init__(self, abrupt: bool = False) -> None:
        super().__init__()
        self.exponent = Conditioner(6, abrupt)

    @entry_point
    def forward(self, reception: Reception) -> Tensor:
        exponent, features = self.exponent, reception.features
        signal, interference = reception.powers
        if _sees_neighbourhood(exponent):
            features, cross_gain = with_neighbourhood(features)
            signal = signal * cross_gain / (signal / 4 + cross_gain + 1e-9)
        if type(exponent) is Conditioner and not is_hooked(exponent):  # fuse it with the loading
            return _evaluated(exponent, features, signal, interference)
        return _loading(exponent(features), signal, interference)


class LearnedRelaxation(Learned):
    """How far `[..., K]` to step beyond an update, in units of that update. It starts at 0."""

    def __init__(self) -> None:
        super().__init__()
        self.amount = Conditioner(6)

    @entry_point
    def forward(self, reception: Reception) -> Tensor:
        return 3 * self.amount(reception.features)


class LearnedTemperature(Learned):
    """A temperature `[...]` for `SoftplusWaterfilling`, from the gains. It starts at `initial`."""

    def __init__(self, initial: float = 0.02) -> None:
        super().__init__()
        self.initial = real_number("temperature", initial, MIN_TEMPERATURE)
        self.log_factor = Conditioner(2, abrupt=True)

    @entry_point
    def forward(self, gains: Tensor) -> Tensor:
        features = torch.stack([gains.sum(-1).log1p() / 4, gains.log1p().sum(-1) / 10], -1) - 1
        max_log_factor: Tensor | float = 3
        if _sees_neighbourhood(self.log_factor):
            features, cross_gain = with_neighbourhood(features)
            max_log_factor = 3 * cross_gain / (cross_gain + 4)
        return self.initial * (max_log_factor * self.log_factor(features).tanh()).exp()

    def extra_repr(self) -> str:
        return f"initial={self.initial}"
