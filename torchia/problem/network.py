"""What the user passed: checked channels, budgets and noise, in the user's units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchia.linalg import safe_sqrt
from torchia.linalg.precision import DYNAMIC_RANGE, FAINTEST, link_gains, require_resolvable
from torchia.problem.arguments import (
    ArrayLike,
    complex_dtype,
    is_validated,
)
from torchia.problem.blocks import Blocks
from torchia.problem.budgets import PER_TRANSMITTER, AntennaBudgets, Budgets
from torchia.problem.demands import Demands
from torchia.problem.joint import (
    Joint,
    MaskGroup,
    first_users,
)
from torchia.problem.links import EXACT, ExactLinks
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.topology import Topology, first
from torchia.problem.uplink import Uplink
from torchia.system.memory import require_memory
from torchia.system.pytorch import detached, is_recording, seen

_MOST_ENTRIES = 2**25  # of a chunk, unless it is a single network


@dataclass(frozen=True)
class Network:
    """A batch of interference networks in the user's units. It holds views, not copies.

    Attributes:
        channels: `[*batch, rx, tx, Nr, Nt]`, zero-padded where antenna counts differ.
        power: `[*batch, K]`, float64: the budget of each user's transmitter.
        noise: `[*batch, K]`, float64.
        weights: `[*batch, K]`, float64, or `None` for the plain sum rate.
        topology: who serves whom, and the antenna counts before padding.
        tx_antennas: those counts per transmitter; `topology` has them per user.
        budgets: for `AntennaBudgets`, the owners are `[*batch, L, Nt]`, and `power` is what the
            largest transmitter has in all.
        joint: for a serving mask. If a user has several transmitters, each transmitter here is a
            cluster of the caller's, and `channels` are a copy.
        groups: the parts of the batch to solve apart, if its masks differ in shape.
        link_model: what the `channels` mean. Its variances are `[*batch, rx, tx, S, Nt]`.
        blocks: if the caller's `H` has subcarriers. `channels`, `tx_antennas`, `budgets` and
            `joint` are then for the stacked beamformers, as `Blocks` describes.
        min_rates: `[*batch, K]` in bit/s/Hz, float64, if the caller gave any.
        demands: those as a solver states them, with its cost of power, each `[*batch, ...]`.
        uplink: if the users are the caller's transmitters. They are pairs here.
    """

    channels: Tensor
    power: Tensor
    noise: Tensor
    weights: Tensor | None
    topology: Topology
    tx_antennas: tuple[int, ...]
    budgets: Budgets = PER_TRANSMITTER
    joint: Joint | None = None
    groups: tuple[MaskGroup, ...] = ()
    link_model: ExactLinks = EXACT
    blocks: Blocks | None = None
    min_rates: Tensor | None = None
    demands: Demands | None = None
    uplink: Uplink | None = None

    @classmethod
    def of_problem(cls, problem: Problem) -> "Network":
        """The one whose `normalized` form is this."""
        links, topology, model = problem.links, problem.topology, problem.link_model
        ones = torch.ones(links.shape[:2], dtype=torch.float64, device=links.device)
        counts = (int(links.shape[-1]),) * links.shape[2]
        fields = (links, ones, ones, problem.weights, topology, counts, problem.budgets)
        uplink = Uplink(problem.receiver_of) if problem.receiver_of else None
        return cls(*fields, link_model=model, blocks=model.blocks, uplink=uplink)

    @property
    def batch_shape(self) -> torch.Size:
        return self.channels.shape[:-4]

    @property
    def users(self) -> int:
        return len(self.topology.serving)

    @property
    def antennas(self) -> int:
        """How many rows the caller's beamformers have."""
        rows = (self.channels if self.joint is None else self.joint.marked).shape[-1]
        return int(rows) // self.block_count

    @property
    def block_count(self) -> int:
        return 1 if self.blocks is None else self.blocks.number

    @property
    def link_shape(self) -> tuple[int, int]:
        """`Nr` and `Nt`."""
        rows, columns = map(int, self.channels.shape[-2:])
        return rows // (1 if self.blocks is None else self.blocks.size), columns // self.block_count

    def beamformer_rows(self) -> Tensor:
        """`[K, Nt F, 1]`: which rows of the stacked beamformers are not padding."""
        counts = [count * self.block_count for count in self.topology.tx_antennas]
        return first(counts, self.channels.shape[-1], self.device).unsqueeze(-1)

    @property
    def dtype(self) -> torch.dtype:
        return complex_dtype(self.channels.dtype)

    @property
    def device(self) -> torch.device:
        return self.channels.device

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        variances = self.link_model.variances
        return self.channels, self.power, self.noise, self.weights, variances, self.min_rates

    def detached(self) -> "Network":
        names = ("channels", "power", "noise", "weights", "link_model", "min_rates", "demands")
        return replace(self, **{name: detached(getattr(self, name)) for name in names})

    def rows_of(self, values: Tensor, group: MaskGroup) -> Tensor:
        """That group's part `[B, ...]` of `values` `[*batch, ...]`."""
        return values.flatten(0, len(self.batch_shape) - 1)[group.rows]

    def of_group(self, group: MaskGroup) -> "Network":
        """What `checked_network` gives for the networks of one of the `groups` alone."""
        assert isinstance(self.budgets, AntennaBudgets)
        assert self.joint is not None
        widest = max(other.width for other in self.groups)
        nt, clusters = self.tx_antennas[0] // widest * group.width, first_users(group.serving)
        parts = self.budgets.parts // widest * group.width

        def own(values: Tensor) -> Tensor:
            return self.rows_of(values, group)

        antennas, scales, marked, present, *_ = self.joint
        budgets = self.budgets.selected(lambda x: own(x)[:, clusters, :nt]).with_parts(parts)
        is_plain = parts == 1 and type(budgets) is AntennaBudgets
        antenna_count = nt // self.block_count
        columns = 1 if is_plain else antenna_count  # one transmitter's errors are all alike
        return Network(
            own(self.channels)[:, :, clusters, :, :nt],
            own(self.power) / self.budgets.parts * parts,
            own(self.noise),
            None if self.weights is None else own(self.weights),
            self.topology._replace(
                serving=group.serving, tx_antennas=(antenna_count,) * self.users
            ),
            (nt,) * len(clusters),
            PER_TRANSMITTER if is_plain else budgets,
            Joint(own(antennas)[..., :nt], own(scales)[..., :nt], own(marked), present),
            link_model=self.link_model.selected(lambda x: own(x)[:, :, clusters, :, :columns]),
            blocks=self.blocks,
            min_rates=None if self.min_rates is None else own(self.min_rates),
        )

    @property
    def shared_receivers(self) -> tuple[int, ...]:
        """As `Problem.receiver_of`."""
        return () if self.uplink is None else self.uplink.receiver_of

    def budget_sizes(self) -> Tensor:
        """`[*batch, G]`: the power that each budget stands for, in the caller's unit."""
        topology, rows = self.topology.compact(), self.channels.shape[-1]
        sizes = self.power.unsqueeze(-1).expand(*self.power.shape, rows)
        sizes = sizes if self.joint is None else sizes * self.joint.scales.square()
        sizes = topology.grouped(sizes, -2)[..., 0, :]
        if not isinstance(self.budgets, AntennaBudgets):
            return sizes.amax(-1)
        zeros = sizes.new_zeros(*self.batch_shape, self.budgets.number)
        owners, sizes = self.budgets.owners.flatten(-2), sizes.flatten(-2) / self.budgets.parts
        return zeros.scatter_reduce(-1, owners, sizes, "amax", include_self=False)

    def budgets_of(self, rows: slice) -> Budgets:
        return self.budgets.selected(lambda x: self.take(x, rows))

    def antenna_mask(self) -> Tensor:
        """`[rx, tx, Nr, Nt]`: which entries of `channels` are not padding."""
        nr, nt = self.channels.shape[-2:]
        rows = first(self.topology.rx_antennas, nr, self.device)
        return rows[:, None, :, None] & first(self.tx_antennas, nt, self.device)[:, None, :]

    def as_given(self, channels: Tensor) -> ArrayLike:
        """`channels` like this network's, in the form that tells a solver the antenna counts."""
        if len(set(self.topology.rx_antennas)) == len(set(self.tx_antennas)) == 1:
            return channels
        return [
            [channels[..., k, l, :nr, :nt] for l, nt in enumerate(self.tx_antennas)]
            for k, nr in enumerate(self.topology.rx_antennas)
        ]

    def chunks(self, entries: int = 2**22, nt: int | None = None) -> list[slice]:
        """Ranges of the flattened batch with about that many `entries` of `H`, to bound memory.

        `nt` is the number of transmit dimensions that are iterated in, if not all.
        """
        total = self.batch_shape.numel()
        entries *= 1 if self.device.type == "cpu" else 8  # a GPU needs more to keep it busy
        links, covariances = self._entries(nt)
        size = min(max(entries // links, 64), max(_MOST_ENTRIES // (links + covariances), 1))
        count = max(math.ceil(total / size), 1)
        return [slice(total * i // count, total * (i + 1) // count) for i in range(count)]

    def _entries(self, nt: int | None) -> tuple[int, int]:
        """How many numbers one network has in its links, and in its covariances."""
        (nr, antennas), cells = self.link_shape, len(self.topology.cells)
        receivers = self.users * int(self.channels.shape[-2]) * nr
        covariances = self.block_count * (receivers + cells * (nt or antennas) ** 2)
        return self.users * cells * self.channels.shape[-2:].numel(), covariances

    def require_memory(
        self,
        chunks: list[slice],
        nt: int,
        is_fused: bool,
        kept_iterations: int = 0,
        streams: int = 1,
    ) -> None:
        """Refuse a solve that cannot fit; a gradient has to keep `kept_iterations` of the batch.

        The bytes per number are the least that any solver was measured to take.
        """
        (links, covariances), (nr, antennas) = self._entries(nt), self.link_shape
        subcarriers = 1 if self.blocks is None else self.blocks.subcarriers
        total, chunk = self.batch_shape.numel(), max(rows.stop - rows.start for rows in chunks)
        arrivals = subcarriers * self.users**2 * nr * streams
        working = chunk * max(24 * links, 64 * covariances, 16 * arrivals)
        if is_fused:  # which works on a few networks at a time
            working = chunk * 8 * links + 64 * covariances
        graph = kept_iterations * total * 32 * (arrivals + subcarriers * self.users * nr**2)
        results = (
            total * self.users * 8 * (2 * antennas * self.block_count + nr * subcarriers) * streams
        )
        require_memory(
            f"H, with {total} network(s) of {self.users} user(s) and {nr}x{antennas} links,",
            working + graph + results,
            self.device,
            "set backward_steps, or use fewer iterations or networks" if graph > working else "",
        )

    def take(self, values: Tensor, rows: slice) -> Tensor:
        """`rows` of `values` `[*batch, ...]` with the batch flattened, copying no other rows."""
        item_shape = values.shape[len(self.batch_shape) :]
        if rows == slice(0, self.batch_shape.numel()):
            return values.reshape(rows.stop, *item_shape)
        try:
            return values.view(self.batch_shape.numel(), *item_shape)[rows]
        except RuntimeError:  # permuted or expanded batch axes
            flat = torch.arange(rows.start, rows.stop, device=values.device)
            sizes = self.batch_shape
            return values[tuple(flat // sizes[i + 1 :].numel() % n for i, n in enumerate(sizes))]

    def scaled(self, rows: slice, scale: Tensor, dtype: torch.dtype) -> tuple[Tensor, ExactLinks]:
        """The links of the transmitters with users, times `scale` `[B, K, L]`, and their model."""

        def of_used(values: Tensor) -> Tensor:
            values, used = self.take(values, rows), sorted(set(self.topology.serving))
            if len(used) == values.shape[2]:
                return values
            return torch.stack([values.select(2, l) for l in used], 2)

        scale = scale[..., None, None]
        model = self.link_model.selected(lambda x: of_used(x) * scale.square())
        if (variances := model.variances) is not None and len(scale) and is_validated(variances):
            require_resolvable(seen(variances).max().item(), torch.complex128, "error_variance")
        return of_used(self.channels).to(dtype) * scale.to(dtype), model

    def normalized(self, rows: slice, for_kernel: bool = False) -> Problem:
        """`H_kl sqrt(P_l) / sigma_k`: the same network with unit budgets and unit noise.

        Links that are too faint for the precision become zero. `for_kernel` needs no derivative,
        and only the direct links checked, since faint cross links do not trouble a kernel.
        """
        power, noise = self.take(self.power, rows), self.take(self.noise, rows)
        topology = self.topology.compact()
        budgets = power if topology.is_paired else topology.grouped(power, 1)[..., 0]
        if for_kernel:  # one number for all need not be spelled out for a million links
            budgets, noise = (x if x.stride(1) else x[:, :1] for x in (budgets, noise))
        amplitudes = budgets.sqrt() if for_kernel else safe_sqrt(budgets)
        scale = amplitudes.unsqueeze(-2) * noise.rsqrt().unsqueeze(-1)
        normalized, link_model = self.scaled(rows, scale, self.dtype)
        gain_range = _gain_range(normalized, topology if for_kernel else None)
        if not FAINTEST[self.dtype] <= gain_range[0] <= gain_range[1] <= DYNAMIC_RANGE[self.dtype]:
            normalized = _within_range(normalized)
            gain_range = gain_range if gain_range[0] >= FAINTEST[self.dtype] else (0, gain_range[1])
        weights = None
        if self.weights is not None:  # their scale must not move the stopping test
            weights = self.take(self.weights, rows)
            weights = weights / weight_scale(weights)
        demands = self.demands and self.demands.selected(lambda x: self.take(x, rows))
        kinds = self.budgets_of(rows), link_model, demands, self.shared_receivers
        return Problem(normalized, weights, topology, None, gain_range, *kinds)


def _within_range(links: Tensor) -> Tensor:
    """Refuse links that are too strong for their precision, and drop those that are too faint."""
    gains = link_gains(links)
    faint, may_look = gains < FAINTEST[links.dtype], is_validated(gains) and gains.numel() > 0
    if may_look:
        require_resolvable(seen(gains).max().item(), links.dtype)
    if may_look and not (is_recording() or seen(faint).any()):
        return links
    # Faint links become zero, but keep the derivative that they have there.
    return links - links.detach() * faint[..., None, None]


def _gain_range(links: Tensor, direct_only: Topology | None) -> tuple[float, float]:
    """The least and the largest gain. With a topology, quick bounds as `Problem` states them."""
    if not (links.numel() and is_validated(links)) or is_recording():
        return 0.0, math.inf
    if direct_only is None:
        weakest, strongest = seen(link_gains(links)).aminmax()
        return weakest.item(), strongest.item()
    low, high = torch.view_as_real(links.detach()).aminmax()
    largest = max(-low.item(), high.item())
    weakest = link_gains(direct_only.direct(links)).min()
    return weakest.item(), 2 * largest * largest * links.shape[-2:].numel()
