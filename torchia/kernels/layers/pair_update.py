"""`wmmse_update` for single-antenna pairs: real gains `G = |H|^2`, and `mu` in closed form.

With user `k`'s signal `S_k`, its interference plus noise `q_k`, and the symbols of that operator:

    c_k = w_k |S_k|^2 / (q_k (q_k + |S_k|^2)),   A_k = sum_{j != k} G_jk c_j + rho_k G_kk c_k
    T_k = w_k H_kk^* S_k / q_k - (1 - rho_k) G_kk c_k current_k,   W_k = T_k / max(A_k, |T_k|)

With `variances` `e`, `A_k` grows by `sum_j e_jk c_j`.
"""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.wmmse_update import Inputs
from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, abs2, fma, kernel_function, sqrt, where


class Outputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")


class Scratch(NamedTuple):
    prices: Array = field(float, "K")  # `c`
    costs: Array = field(float, "K")  # `A`, and in the end its gradient
    inverses: Array = field(float, "K")  # `1 / max(A, |T|)`
    targets: Array = field(complex, "K")  # `T`, and in the end its gradient


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, H = x.links.shape[0], x.links[:, :, 0, 0]
    for k in range(users):
        S, q = x.signal[k, 0, 0], x.interference[k, 0, 0].real + x.noise[k]
        ratio = x.user_weights[k] / q
        work.prices[k] = ratio * abs2(S) / (q + abs2(S))
        own = abs2(H[k, k]) * work.prices[k]
        wanted = H[k, k].conjugate() * S * ratio
        work.targets[k] = fma((x.damping[k] - 1) * own, x.current[k, 0, 0], wanted)
        work.costs[k] = x.damping[k] * own
    for j in range(users):
        for k in range(users):
            if k != j:
                work.costs[k] = fma(abs2(H[j, k]), work.prices[j], work.costs[k])
        for k in range(users if call.has.variances else 0):
            work.costs[k] = fma(x.variances[j, k], work.prices[j], work.costs[k])
    for k in range(users):
        size = sqrt(abs2(work.targets[k]))
        divisor = where(size > work.costs[k], size, work.costs[k])
        work.inverses[k] = where(divisor > linalg.tiny(x.links), 1 / divisor, 0)
        y.beamformers[k, 0, 0] = work.targets[k] * work.inverses[k]


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, H, d_H = x.links.shape[0], x.links[:, :, 0, 0], dx.links[:, :, 0, 0]
    for k in range(users):
        W, d_W = y.beamformers[k, 0, 0], dy.beamformers[k, 0, 0]
        radial, binds = (W.conjugate() * d_W).real, sqrt(abs2(work.targets[k])) > work.costs[k]
        work.targets[k] = fma(where(binds, -radial, 0), W, d_W) * work.inverses[k]
        work.costs[k] = where(binds, 0, -radial * work.inverses[k])
    for k in range(users):
        S, q = x.signal[k, 0, 0], x.interference[k, 0, 0].real + x.noise[k]
        d_T, rho, gain, price = work.targets[k], x.damping[k], abs2(H[k, k]), work.prices[k]
        along_current = (x.current[k, 0, 0].conjugate() * d_T).real
        d_own = fma(rho - 1, along_current, rho * work.costs[k])
        dx.damping[k] = (along_current + work.costs[k]) * gain * price
        dx.current[k, 0, 0] = d_T * ((rho - 1) * gain * price)
        d_price = d_own * gain
        for l in range(users):
            if l != k:
                d_price = fma(abs2(H[k, l]), work.costs[l], d_price)
        for l in range(users if call.has.variances else 0):
            d_price = fma(x.variances[k, l], work.costs[l], d_price)
            dx.variances[k, l] = price * work.costs[l]
        for l in range(users if call.needs.links else 0):
            d_H[k, l] = H[k, l] * (2 * price * work.costs[l])
        ratio, total = x.user_weights[k] / q, q + abs2(S)
        d_H[k, k] = fma(2 * d_own * price, H[k, k], S * d_T.conjugate() * ratio)
        d_ratio = (S.conjugate() * H[k, k] * d_T).real + d_price * (abs2(S) / total)
        d_power = d_price * (x.user_weights[k] / total) / total
        dx.signal[k, 0, 0] = fma(2 * d_power, S, H[k, k] * d_T * ratio)
        dx.interference[k, 0, 0] = dx.noise[k] = -(d_ratio * ratio + d_power * abs2(S)) / q
        dx.user_weights[k] = where(x.user_weights[k] > 0, d_ratio / q, 0)
