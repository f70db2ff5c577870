"""What Algorithm 1 loses by always spending every budget: its share of WMMSE's sum rate."""

import plain_networks

import torchia

NETWORKS = {
    "10 single-antenna pairs, Rayleigh, 0 dB": plain_networks.rayleigh(500, 10, 10, 1, 1),
    "7 cells of one 4x4 user, with path loss": plain_networks.cells(200, 7, 1, 4, 4)[0],
}
for name, H in NETWORKS.items():
    ours, theirs = (
        solver(H).sum_rate.mean()
        for solver in (torchia.ReconfigurablePrecoder(), torchia.WMMSEPrecoder())
    )
    print(f"| {name} | {ours / theirs:.0%} |")
