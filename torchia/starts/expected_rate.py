"""Choose among local maxima of the rates' lower bound by what they deliver on the true channel.

The bound counts the error as white noise. But a receiver with several antennas can null what comes
through the error of a few streams. So maxima whose bounds differ by 1% can differ by 10% in truth.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.engine import span
from torchia.problem.blocks import Blocks
from torchia.problem.links import link_model_for
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.outcome import Outcome
from torchia.problem.topology import first
from torchia.signals import Reception

_SAMPLES = 24  # of the error, over all subcarriers together
_MOST_LOSS = 0.01  # the share of the first outcome's bound that may be given up
_SEED = 2**31 - 1  # one that a user's own channels are unlikely to have been drawn with


def best_in_truth(problem: Problem, outcomes: Sequence[Outcome]) -> Outcome:
    """The highest expected sum rate, among those whose bound is about the first's or more."""
    if len(outcomes) == 1:
        return outcomes[0]
    bounds = [weighted_sum(outcome.rates, problem.weights) for outcome in outcomes]
    sent = [span.within(problem, outcome.constant_beamformers) for outcome in outcomes]
    expected = expected_sum_rates(problem, sent)
    best, highest = outcomes[0], expected[0]
    for outcome, bound, rate in zip(outcomes[1:], bounds[1:], expected[1:], strict=True):
        is_better = (bound >= (1 - _MOST_LOSS) * bounds[0]) & (rate > highest)
        best, highest = outcome.where(is_better, best), rate.where(is_better, highest)
    return best


def expected_sum_rates(problem: Problem, beamformers: Sequence[Tensor]) -> Tensor:
    """`[len(beamformers), B]`, from pairs of opposite Gaussian errors that all networks share."""
    links, (variances, blocks, _) = problem.links, problem.link_model
    assert variances is not None
    subcarriers, size = blocks or Blocks(1, 1)
    exists = first(problem.topology.rx_antennas, links.shape[-2] // size, links.device)
    deviations = variances.sqrt().to(links.dtype).unsqueeze(-2) * exists[:, None, None, :, None]
    if blocks is None:
        deviations = deviations.squeeze(3)
    else:
        whole = deviations.expand(-1, -1, -1, subcarriers, -1, links.shape[-1] // blocks.number)
        deviations = blocks.stacked_links(whole.movedim(3, 1))
    generator, rates = torch.Generator().manual_seed(_SEED), []
    for _ in range(-(-_SAMPLES // (2 * subcarriers))):
        drawn = torch.randn(
            links.shape[1:], dtype=torch.complex64, generator=generator, device="cpu"
        )
        for sign in (1, -1):
            true = links.addcmul(deviations, drawn.to(links), value=sign)
            sample = problem._replace(links=true, link_model=link_model_for(None, blocks))
            rates += [torch.stack([Reception.on(sample, W).rates() for W in beamformers])]
    return weighted_sum(torch.stack(rates).mean(0), problem.weights)
