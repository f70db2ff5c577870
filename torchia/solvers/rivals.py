"""Where the other solvers end, as starts for a fair one."""

import dataclasses
from typing import Any

import torch

from torchia import fusion
from torchia.engine.call import Solver
from torchia.engine.search import SEARCH
from torchia.engine.start import Start
from torchia.problem.network import Network
from torchia.problem.outcome import no_progress
from torchia.solvers.gauss_newton_ia import GaussNewtonIAPrecoder
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.min_leakage import MinLeakagePrecoder
from torchia.solvers.mmse import MMSEPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.sum_rate import SumRatePrecoder
from torchia.solvers.wmmse import WMMSEPrecoder
from torchia.starts.aligned import most_streams
from torchia.system import pytorch


def rival_starts(network: Network, backend: str) -> list[Start]:
    starts = [end_of(SumRatePrecoder(backend=backend), network)]
    if network.budgets is not None:
        return starts
    starts += [end_of(x, network) for x in _with_shipped(WMMSEPrecoder, network, backend)]
    if not network.topology.is_paired:
        return starts
    solvers: list[Solver] = [
        *_with_shipped(ReconfigurablePrecoder, network, backend),
        MaxSINRPrecoder(backend=backend),
        # These two have no kernel, and have mostly chosen their optimum by then.
        MMSEPrecoder(max_iterations=SEARCH),
        MinLeakagePrecoder(max_iterations=SEARCH),
    ]
    if all(most_streams(network.topology.rx_antennas, network.topology.tx_antennas)):
        solvers.append(GaussNewtonIAPrecoder(backend=backend))
    return starts + [end_of(x, dataclasses.replace(network, weights=None)) for x in solvers]


def _with_shipped(kind: Any, network: Network, backend: str) -> list[Solver]:
    def shipped() -> Solver:
        with torch.random.fork_rng([]), torch.device("cpu"):  # building it draws first weights
            return kind.unfolded(pretrained=True, backend="torch").to(network.device)

    return [kind(backend=backend), pytorch.constant(shipped)]


def end_of(solver: Solver, network: Network) -> Start:
    with fusion.using("torch"):  # so few calls are not worth compiling layers for
        found = solver.solve(network, None, torch.Generator().manual_seed(0), no_progress)
    return Start(found.precoders, found.powers, False)
