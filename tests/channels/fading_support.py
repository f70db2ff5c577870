"""What the tests of fading and of estimation share."""

import numpy as np
import scipy.linalg
import torch


def assert_mean(samples, expected):
    """The mean of independent samples on the first axis is within 5 standard errors."""
    error = (samples.mean(0) - expected).abs()
    assert (error <= 5 * samples.std(0) / len(samples) ** 0.5 + 1e-6).all(), error.max()


def local_scattering(angle, spread, antennas):
    """The correlation matrix by the trapezoidal rule, over 8 deviations to each side."""
    x = np.linspace(-8, 8, 2001)
    density = np.exp(-(x**2) / 2)
    sines = np.sin(float(angle) + np.radians(spread) * x)
    column = np.exp(1j * np.pi * np.outer(range(antennas), sines)) @ density / density.sum()
    return torch.from_numpy(scipy.linalg.toeplitz(column))
