"""Rate against layers and against time, for the shipped networks beside the exact solvers."""

import sys

import torch
from matplotlib.figure import Figure
from timing import best_times, machine
from unfolding import NETWORKS

from torchia import ReconfigurablePrecoder, SumRatePrecoder, WMMSEPrecoder

SHOWN = ["3 users, 4x4, Rayleigh", "3 cells of 3 users, 2x12", "10 pairs, 2x2"]
COUNTS = (1, 2, 3, 5, 10, 30, 100, 300, 1000)
STYLES = {
    "Unfolded WMMSE": {"color": "#D55E00", "marker": "o", "zorder": 3},
    "Unfolded Algorithm 1": {"color": "#CC79A7", "marker": "D"},
    "WMMSE": {"color": "#0072B2", "marker": "s", "linestyle": "--"},
    "SumRatePrecoder, 1 start": {"color": "#009E73", "marker": "^", "linestyle": "-."},
    "SumRatePrecoder, default": {"color": "#000000", "marker": "*", "linestyle": ":"},
}


def draw(by_layers, by_time, H: torch.Tensor, serving) -> None:
    solvers = {
        "WMMSE": [WMMSEPrecoder(count, 0) for count in COUNTS],
        "SumRatePrecoder, 1 start": [SumRatePrecoder(1, count) for count in COUNTS],
        "SumRatePrecoder, default": [SumRatePrecoder()],
        "Unfolded WMMSE": [WMMSEPrecoder.unfolded(pretrained=True)],
    }
    if serving is None:
        solvers["Unfolded Algorithm 1"] = [ReconfigurablePrecoder.unfolded(pretrained=True)]
    runs = {s: lambda s=s: s(H, serving=serving) for group in solvers.values() for s in group}
    solutions, seconds = {solver: run() for solver, run in runs.items()}, best_times(runs, 2)
    percent = 100 / solutions[solvers["WMMSE"][-1]].sum_rate.mean().item()
    for name, group in solvers.items():
        rates = [percent * solutions[solver].sum_rate.mean().item() for solver in group]
        micros, style = [1e6 * seconds[solver] / len(H) for solver in group], STYLES[name]
        by_time.plot(micros, rates, label=name, markersize=5 if group[1:] else 8, **style)
        print(name, *(f"{rate:.1f}% in {x:.0f} us," for rate, x in zip(rates, micros, strict=True)))
        if name.startswith("Unfolded"):
            history = percent * solutions[group[0]].history.mean(0)
            by_layers.plot(range(1, len(history) + 1), history, markersize=4, **style)
        elif group[1:]:
            by_layers.plot(COUNTS, rates, markersize=4, **style)
        else:
            by_layers.axhline(rates[0], **style | {"marker": ""})
    by_layers.set(xscale="log", xlabel="Layers or iterations", ylim=(70, None))
    by_time.set(xscale="log", xlabel="Microseconds per network", ylim=by_layers.get_ylim())


if __name__ == "__main__":
    print(machine())
    figure = Figure(figsize=(10.5, 6.4), layout="constrained")
    panels = figure.subplots(2, len(SHOWN))
    for name, column in zip(SHOWN, panels.T, strict=True):
        H, serving = NETWORKS[name]()
        print(name)
        with torch.no_grad():
            draw(*column, H[:1024].cfloat(), serving)
        column[0].set_title(name)
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    figure.supylabel("Sum rate, % of 1000 WMMSE iterations", fontsize="medium")
    handles = panels[1, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(STYLES), frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "docs/figures/unfolding.png", dpi=110)
