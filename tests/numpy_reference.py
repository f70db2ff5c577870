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
