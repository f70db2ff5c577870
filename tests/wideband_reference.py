"""Rates and WMMSE for one network with errors and blocks, in plain NumPy loops.

`H` is `[S, K, L, Nr, Nt]`, `errors` `[S, K, L]`, `noise` `[S, K]` and `W` `[F, K, L, Nt, d]`.
"""

import numpy as np
from scipy.optimize import brentq


def received(H, W, errors, noise, k):
    """User `k`'s signal, and the covariance of all else, on one subcarrier."""
    arrivals = np.einsum("lrt,jltd->jrd", H[k], W)
    spent = (abs(W) ** 2).sum((0, 2, 3))
    others = sum(x @ x.conj().T for j, x in enumerate(arrivals) if j != k)
    return arrivals[k], others + (noise[k] + errors[k] @ spent) * np.eye(H.shape[2])


def mean_rates(H, W, errors, noise, size):
    rates = np.zeros(H.shape[:2])
    for s, k in np.ndindex(rates.shape):
        S, Q = received(H[s], W[s // size], errors[s], noise[s], k)
        rates[s, k] = np.linalg.slogdet(Q + S @ S.conj().T)[1] - np.linalg.slogdet(Q)[1]
    return rates.mean(0) / np.log(2)


def wmmse(H, serving, errors, noise, power, weights, size, iterations):
    subcarriers, users, cells, nr, nt = H.shape
    runs = [range(s, min(s + size, subcarriers)) for s in range(0, subcarriers, size)]
    d, shares = min(nr, nt), np.array([len(run) / subcarriers for run in runs])
    W = np.zeros((len(runs), users, cells, nt, d), complex)
    for (f, run), (k, l) in ((x, y) for x in enumerate(runs) for y in enumerate(serving)):
        rows = np.concatenate([H[s, k, l] / noise[s, k] ** 0.5 for s in run])
        W[f, k, l] = np.linalg.svd(rows)[2][:d].conj().T * (power[l] / serving.count(l) / d) ** 0.5
    for _ in range(iterations):
        A, B = np.zeros((len(runs), cells, nt, nt), complex), np.zeros_like(W)
        for s, k in np.ndindex(subcarriers, users):
            f, (S, Q) = s // size, received(H[s], W[s // size], errors[s], noise[s], k)
            U = np.linalg.solve(Q + S @ S.conj().T, S)
            M = weights[k] * np.linalg.inv(np.eye(d) - U.conj().T @ S) / len(runs[f])
            B[f, k, serving[k]] += H[s, k, serving[k]].conj().T @ U @ M
            for l, link in enumerate(H[s, k]):
                middle = U @ M @ U.conj().T
                A[f, l] += link.conj().T @ middle @ link
                A[f, l] += errors[s, k, l] * np.trace(middle).real * np.eye(nt)
        for l in set(serving):

            def solved(mu, A=A[:, None, l], B=B[:, :, l]):
                return np.linalg.solve(A + mu * np.eye(nt), B)

            def excess(mu, budget=power[l], solved=solved):
                return shares @ (abs(solved(mu)) ** 2).sum((1, 2, 3)) - budget

            mu = 1e-12 if excess(1e-12) < 0 else brentq(excess, 1e-12, 1e6, xtol=1e-15)
            W[:, :, l] = solved(mu)
    return W
