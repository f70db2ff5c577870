"""The features and adjacency matrices of `messages`, named as in `message_passing._messages`."""

from typing import Any

from torchia.kernels.simd import functions
from torchia.kernels.simd.numbers import fma, kernel_function

DYNAMIC = 9  # the first column of `work.features` that is not static. From there on they are:
_SIGNAL, _IMPAIRMENT, _RATE, _POWER, _SPENT, _BENEFIT, _TOTAL, _RATIO, _LINEAR_RATE = range(9)


@kernel_function
def measure(x: Any, work: Any) -> None:
    """Fill in `work.features` and `work.adjacency`."""
    (users, streams), shares, costs = x.powers.shape, work.adjacency[0], work.adjacency[1]
    for k in range(users):
        work.powers[k] = work.spent[k] = 0
    for k in range(users):
        for i in range(streams):
            work.powers[k] += x.powers[k, i]
        work.spent[work.serving[k]] += work.powers[k]
    for k in range(users):
        own, impairment, received = work.measures[k], 1 + x.interference[k], 1.0
        own[_SIGNAL], own[_IMPAIRMENT] = 1 + 0.25 * x.signal[k], impairment
        own[_RATE], own[_POWER] = x.rates[k] + 0.01, work.powers[k] + 1e-5
        own[_SPENT] = work.spent[work.serving[k]] + 0.1
        benefit = x.user_weights[k] * x.signal[k] / (impairment + x.signal[k]) + 1e-4
        own[_BENEFIT] = own[_TOTAL] = benefit
        work.prices[k] = own[_BENEFIT] * x.interference[k] / impairment
        for j in range(users):
            received = fma(x.cross[k, j], work.powers[j], received)
        work.inverse_received[k] = 1 / received
        for j in range(users):
            shares[k, j] = x.cross[k, j] * work.powers[j] * work.inverse_received[k]
    for k in range(users):
        own, features = work.measures[k], work.features[k, DYNAMIC:]
        for j in range(users):
            own[_TOTAL] = fma(shares[j, k], work.prices[j], own[_TOTAL])
        inverse_total = 1 / own[_TOTAL]
        for j in range(users):
            costs[k, j] = shares[j, k] * work.prices[j] * inverse_total
        for i in range(_RATIO):
            features[i] = 0.25 * functions.log(own[i])
        features[_RATIO] = features[_TOTAL] - features[_BENEFIT]
        features[_LINEAR_RATE] = x.rates[k] / 8


@kernel_function
def measure_back(x: Any, work: Any, dx: Any) -> None:
    """From `work.d_features` and `work.d_adjacency`. Adds to what `_settings_back` left in `dx`."""
    (users, streams), shares, costs = x.powers.shape, work.adjacency[0], work.adjacency[1]
    d_shares, d_costs = work.d_adjacency[0], work.d_adjacency[1]
    for k in range(users):
        work.spent[k] = 0  # from here on, its gradient
    for k in range(users):
        own, d_own, d_features = work.measures[k], work.d_measures[k], work.d_features[k, DYNAMIC:]
        d_features[_TOTAL] += d_features[_RATIO]
        d_features[_BENEFIT] -= d_features[_RATIO]
        for i in range(_RATIO):
            d_own[i] = 0.25 * d_features[i] / own[i]
        inverse_total = 1 / own[_TOTAL]
        for j in range(users):
            d_costs[k, j] *= inverse_total
            d_own[_TOTAL] -= d_costs[k, j] * costs[k, j]
        for j in range(users):  # now the gradient of the costs before their normalisation
            d_costs[k, j] += d_own[_TOTAL]
        work.spent[work.serving[k]] += d_own[_SPENT]
        dx.rates[k] += d_own[_RATE] + d_features[_LINEAR_RATE] / 8
    for k in range(users):
        own, d_own, d_price, mean = work.measures[k], work.d_measures[k], 0.0, 0.0
        for j in range(users):
            d_price = fma(d_costs[j, k], shares[k, j], d_price)
            d_shares[k, j] = fma(d_costs[j, k], work.prices[k], d_shares[k, j])
            mean = fma(d_shares[k, j], shares[k, j], mean)
        for j in range(users):
            d_arrival = (d_shares[k, j] - mean) * work.inverse_received[k]
            dx.cross[k, j] = d_arrival * work.powers[j]
            work.d_measures[j, _POWER] += d_arrival * x.cross[k, j]
        signal, impairment = x.signal[k], own[_IMPAIRMENT]
        d_benefit = d_own[_BENEFIT] + d_own[_TOTAL] + d_price * x.interference[k] / impairment
        dx.user_weights[k] = d_benefit * signal / (impairment + signal)
        slope = d_benefit * x.user_weights[k] / (impairment + signal) / (impairment + signal)
        dx.signal[k] += 0.25 * d_own[_SIGNAL] + slope * impairment
        d_impairment = d_own[_IMPAIRMENT] + d_price * own[_BENEFIT] / impairment / impairment
        dx.interference[k] += d_impairment - slope * signal
    for k in range(users):
        for i in range(streams):
            dx.powers[k, i] = work.d_measures[k, _POWER] + work.spent[work.serving[k]]
