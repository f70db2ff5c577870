"""The algorithm as printed, one channel at a time: covariances, inverses and shrinking matrices.

It shares no code and no numerical method with the library. `H[k][l]` is a matrix of any size.
"""

import numpy as np


def unit(columns):
    return columns / np.linalg.norm(columns, axis=0)


def waterfill(gains):
    """Powers for gains in falling order: drop the weakest stream until none is negative."""
    for count in range(len(gains), 0, -1):
        floors = 1 / gains[:count]
        powers = (1 + floors.sum()) / count - floors
        if powers[-1] > 0:
            return powers
    raise AssertionError("the strongest stream always gets power")


def covariance(H, k, beamformers, senders, noise=1.0):
    arrivals = [H[k][j] @ beamformers[j] for j in senders]
    return noise * np.eye(len(H[k][k])) + sum(x @ x.conj().T for x in arrivals)


def others(k, users):
    return [j for j in range(users) if j != k]


def rates(H, beamformers, noise=1.0):
    users = len(H)
    noise = np.broadcast_to(noise, users)
    nats = [
        np.linalg.slogdet(covariance(H, k, beamformers, range(users), noise[k]))[1]
        - np.linalg.slogdet(covariance(H, k, beamformers, others(k, users), noise[k]))[1]
        for k in range(users)
    ]
    return np.array(nats) / np.log(2)


def capacity(link, power, noise=1.0):
    gains = np.linalg.svd(link, compute_uv=False) ** 2 * power / noise
    powers = waterfill(gains[gains > 1e-20 * gains[0]])
    return np.log2(1 + powers * gains[: len(powers)]).sum()


def reconfigurable(
    H, iterations, power=1.0, noise=1.0, init=None, myopic=False, orthonormalize=False
):
    """Return each user's beamformers and receivers, and the sum rate after each iteration."""
    K = len(H)
    users = range(K)
    power, noise = np.broadcast_to(power, K), np.broadcast_to(noise, K)
    H = [[H[k][j] * np.sqrt(power[j] / noise[k]) for j in users] for k in users]
    reverse = [[H[j][k].conj().T for j in users] for k in users]
    if init is None:
        init = [np.linalg.svd(H[k][k], full_matrices=False)[2].conj().T for k in users]
    W = [V / np.sqrt(V.shape[1]) for V in init]

    def mmse(links, sent):
        return [
            unit(np.linalg.inv(covariance(links, k, sent, users)) @ links[k][k] @ sent[k])
            for k in users
        ]

    history = []
    for _ in range(iterations):
        G = mmse(reverse, [U / np.sqrt(U.shape[1]) for U in mmse(H, W)])
        updated = []
        for k in users:
            basis = np.linalg.qr(G[k])[0] if orthonormalize else G[k]
            effective = H[k][k] @ basis
            if not myopic:
                values, vectors = np.linalg.eigh(covariance(H, k, W, others(k, K)))
                effective = (vectors / np.sqrt(values)) @ vectors.conj().T @ effective
            _, singular_values, Fh = np.linalg.svd(effective, full_matrices=False)
            powers = waterfill(singular_values**2)
            updated.append(unit(basis @ Fh.conj().T[:, : len(powers)]) * np.sqrt(powers))
        W = updated
        history.append(rates(H, W).sum())
    return [W[k] * np.sqrt(power[k]) for k in users], mmse(H, W), np.array(history)


def alternating(H, iterations, W, rule, weights=None, serving=None):
    """Max-SINR, minimum leakage, MMSE or WMMSE from beamformers `W`, at unit budgets and noise.

    `H[k][l]` goes from user l's transmitter to user k. Returns the weighted sum rates.
    """
    K = len(H)
    users = range(K)
    weights = np.ones(K) if weights is None else weights
    serving = list(users) if serving is None else serving
    reverse = [[H[j][k].conj().T for j in users] for k in users]

    def max_sinr(links, k, sent):
        B = covariance(links, k, sent, users)
        signals = (links[k][k] @ sent[k]).T
        return unit(np.array([np.linalg.solve(B - np.outer(s, s.conj()), s) for s in signals]).T)

    def min_leakage(links, k, sent):
        return np.linalg.eigh(covariance(links, k, sent, others(k, K)))[1][:, : sent[k].shape[1]]

    history = []
    for _ in range(iterations):
        if rule in ("max_sinr", "min_leakage"):
            best = max_sinr if rule == "max_sinr" else min_leakage
            for links in (H, reverse):
                W = [best(links, k, W) / np.sqrt(W[k].shape[1]) for k in users]
        else:
            U = [np.linalg.solve(covariance(H, k, W, users), H[k][k] @ W[k]) for k in users]
            M = [np.eye(W[k].shape[1]) for k in users]
            if rule == "wmmse":
                M = [
                    weights[k] * np.linalg.inv(M[k] - U[k].conj().T @ H[k][k] @ W[k]) for k in users
                ]
            W = [bisected(reverse, U, M, k, serving) for k in users]
        history.append(weights @ rates(H, W))
    return np.array(history)


def bisected(reverse, U, M, k, serving):
    links = reverse[k]
    A = sum(links[j] @ U[j] @ M[j] @ U[j].conj().T @ links[j].conj().T for j in range(len(U)))

    def beamformer(j, mu):
        return np.linalg.solve(A + mu * np.eye(len(A)), links[j] @ U[j] @ M[j])

    cell = [j for j in range(len(U)) if serving[j] == serving[k]]
    low, high = 1e-13 * np.trace(A).real, 1e6
    for _ in range(60):
        mu = np.sqrt(low * high)
        power = sum(np.linalg.norm(beamformer(j, mu)) ** 2 for j in cell)
        low, high = (mu, high) if power > 1 else (low, mu)
    return beamformer(k, high)
