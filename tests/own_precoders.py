"""Modules as a user would write them, for tests that name them by their import path."""

import torch

import torchia


class Matched(torch.nn.Module):
    """Matched filters, with a learned share of the budget for each user."""

    def __init__(self, users: int = 3, projects: bool = True):
        super().__init__()
        self.logits, self.projects = torch.nn.Parameter(torch.zeros(users)), projects
        self.mixing = torch.nn.Parameter(torch.zeros((), dtype=torch.complex64))

    def forward(self, H, power, serving=None):
        users = list(range(H.shape[1]))
        W = H[:, users, list(serving or users)].mH[..., :1]
        W = (W + self.mixing * W.flip(-2)) / W.norm(dim=-2, keepdim=True)
        W = (
            W
            * (power.sqrt() * self.logits.sigmoid() * (1 if self.projects else 9))[..., None, None]
        )
        return torchia.layers.BudgetProjection()(W, power, serving=serving) if self.projects else W


def second_user(rates):
    return -rates[:, 1]


class Recorder(torch.nn.Module):
    """Regularised zero-forcing for estimates and blocks, which keeps its last arguments."""

    last: tuple = ()

    def forward(self, H, power, serving=None, error_variance=None, subcarriers_per_block=None):
        Recorder.last = H, error_variance, subcarriers_per_block
        call = {"error_variance": error_variance, "subcarriers_per_block": subcarriers_per_block}
        solver = torchia.ZeroForcingPrecoder(regularized=True)
        return solver(H, power, serving=serving, **call).beamformers
