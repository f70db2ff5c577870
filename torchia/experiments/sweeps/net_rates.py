"""What is left of a run's rates once pilots and feedback have taken their airtime."""

import numpy as np

from torchia.air.overhead import Overhead
from torchia.experiments.sweeps.run_folder import OVERHEAD, RunFolder
from torchia.experiments.sweeps.tables import Row, cases, mean_history


def net_rates(run: RunFolder) -> list[Row]:
    """A row per grid point, solver and coherence time, with the best number of `rounds` for it.

    That number is the same for all channels, since no node knows the sum rate. A solver that does
    not run over the air is given the channels for free.
    """
    rows, config = [], run.config
    for row, point, solver in cases(run):
        found = run.results(point, solver)
        if "symbols" not in found:
            free = {"rounds": None, "net_rate": float(found["sum_rate"].mean(dtype=np.float64))}
            rows += [row | {"coherence_time": time} | free for time in config.coherence_times]
            continue
        rates = mean_history(run, point, solver)
        opening, symbols, feedback = (int(found[name].max()) for name in OVERHEAD)
        count = len(rates)
        overhead = Overhead(count, opening, (symbols - opening) // count, feedback // count)
        for time in config.coherence_times:
            net = [
                overhead.after(i + 1).net_rate(rate, time, config.symbols_per_number).item()
                for i, rate in enumerate(rates)
            ]
            best = {"rounds": int(np.argmax(net)) + 1, "net_rate": max(net)}
            rows.append(row | {"coherence_time": time} | best)
    return rows
