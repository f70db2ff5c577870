"""What `messages` measures of each user, and the two matrices that mix its neighbours' messages."""

from typing import Any

from torchia.kernels.simd import functions
from torchia.kernels.simd.numbers import fma, kernel_function

_SIGNAL, _UNWANTED, _RATE, _POWER, _SPENT, _GAIN, _STAKE, _RATIO, _PLAIN_RATE = range(9)


@kernel_function
def measure(x: Any, work: Any) -> None:
    """Fill in `work.features` and `work.mixing`."""
    (users, streams), shares, losses = x.powers.shape, work.mixing[0], work.mixing[1]
    for k in range(users):
        work.powers[k] = work.spent[k] = 0
    for k in range(users):
        for i in range(streams):
            work.powers[k] += x.powers[k, i]
        work.spent[work.serving[k]] += work.powers[k]
    for k in range(users):
        own, unwanted, arriving = work.measures[k], 1 + x.interference[k], 1.0
        own[_SIGNAL], own[_UNWANTED] = 1 + 0.25 * x.signal[k], unwanted
        own[_RATE], own[_POWER] = x.rates[k] + 0.01, work.powers[k] + 1e-5
        own[_SPENT] = work.spent[work.serving[k]] + 0.1
        own[_GAIN] = own[_STAKE] = x.weights[k] * x.signal[k] / (unwanted + x.signal[k]) + 1e-4
        work.prices[k] = own[_GAIN] * x.interference[k] / unwanted
        for j in range(users):
            arriving = fma(x.cross[k, j], work.powers[j], arriving)
        work.dilution[k] = 1 / arriving
        for j in range(users):
            shares[k, j] = x.cross[k, j] * work.powers[j] * work.dilution[k]
    for k in range(users):
        own, features = work.measures[k], work.features[k]
        for j in range(users):
            own[_STAKE] = fma(shares[j, k], work.prices[j], own[_STAKE])
        per_stake = 1 / own[_STAKE]
        for j in range(users):
            losses[k, j] = shares[j, k] * work.prices[j] * per_stake
        for i in range(_RATIO):
            features[i] = 0.25 * functions.log(own[i])
        features[_RATIO], features[_PLAIN_RATE] = features[_STAKE] - features[_GAIN], x.rates[k] / 8


@kernel_function
def measure_back(x: Any, work: Any, dx: Any) -> None:
    """From `work.by_features` and `work.by_mixing`. It adds to the gradients of what was heard."""
    (users, streams), shares, losses = x.powers.shape, work.mixing[0], work.mixing[1]
    by_shares, by_losses = work.by_mixing[0], work.by_mixing[1]
    for k in range(users):
        work.spent[k] = 0  # from here on, its gradient
    for k in range(users):
        own, by, by_features = work.measures[k], work.by_measures[k], work.by_features[k]
        by_features[_STAKE] += by_features[_RATIO]
        by_features[_GAIN] -= by_features[_RATIO]
        for i in range(_RATIO):
            by[i] = 0.25 * by_features[i] / own[i]
        per_stake = 1 / own[_STAKE]
        for j in range(users):
            by_losses[k, j] *= per_stake
            by[_STAKE] -= by_losses[k, j] * losses[k, j]
        for j in range(users):  # now that of the losses before their division
            by_losses[k, j] += by[_STAKE]
        work.spent[work.serving[k]] += by[_SPENT]
        dx.rates[k] += by[_RATE] + by_features[_PLAIN_RATE] / 8
    for k in range(users):
        own, by, by_price, along = work.measures[k], work.by_measures[k], 0.0, 0.0
        for j in range(users):
            by_price = fma(by_losses[j, k], shares[k, j], by_price)
            by_shares[k, j] = fma(by_losses[j, k], work.prices[k], by_shares[k, j])
            along = fma(by_shares[k, j], shares[k, j], along)
        for j in range(users):
            by_arrival = (by_shares[k, j] - along) * work.dilution[k]
            dx.cross[k, j] = by_arrival * work.powers[j]
            work.by_measures[j, _POWER] += by_arrival * x.cross[k, j]
        signal, unwanted = x.signal[k], own[_UNWANTED]
        by_gain = by[_GAIN] + by[_STAKE] + by_price * x.interference[k] / unwanted
        dx.weights[k] = by_gain * signal / (unwanted + signal)
        slope = by_gain * x.weights[k] / (unwanted + signal) / (unwanted + signal)
        dx.signal[k] += 0.25 * by[_SIGNAL] + slope * unwanted
        by_unwanted = by[_UNWANTED] + by_price * own[_GAIN] / unwanted / unwanted
        dx.interference[k] += by_unwanted - slope * signal
    for k in range(users):
        for i in range(streams):
            dx.powers[k, i] = work.by_measures[k, _POWER] + work.spent[work.serving[k]]
