"""What the user passed: checked channels, budgets and noise, in the user's units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchia.linalg import safe_sqrt
from torchia.linalg.precision import DYNAMIC_RANGE, FAINTEST, link_gains, require_resolvable
from torchia.problem.arguments import (
    ArrayLike,
    broadcast,
    complex_dtype,
    is_validated,
    non_negative,
    on_device,
    require_entries,
    true_or_false,
)
from torchia.problem.budgets import PER_TRANSMITTER, AntennaBudgets, Budgets
from torchia.problem.channel_array import checked_channels
from torchia.problem.joint import (
    Clusters,
    Joint,
    MaskGroup,
    checked_mask,
    cluster_links,
    first_users,
    is_mask,
    single_transmitters,
)
from torchia.problem.links import EXACT, ExactLinks
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.topology import Topology, checked_serving, first
from torchia.system.memory import require_memory
from torchia.system.pytorch import detached, is_recording, seen

_MOST_ENTRIES = 2**25  # of a chunk, unless it is a single network
_UPLINK_ADVICE = (
    ". For an uplink, give no serving, and repeat each receiver once for each of its users, as in "
    "H[..., [0, 0, 0, 0], :, :, :] for four users of one receiver"
)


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
        link_model: what the `channels` mean.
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

    @classmethod
    def of(
        cls,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        per_antenna: bool = False,
    ) -> "Network":
        channels, rx_antennas, tx_antennas = checked_channels(H)
        *batch, rx, tx, _, _ = channels.shape
        if channels.device.type == "mps":
            raise ValueError("H must be on the CPU or on CUDA, got mps, which has no float64")
        if serving is None and rx != tx:
            raise ValueError(
                "H must be [*batch, rx, tx, Nr, Nt] with one transmitter per receiver, "
                f"got {rx} receivers and {tx} transmitters in shape {list(channels.shape)}; "
                "if transmitters are shared, give serving (--serving), such as [0, 0, 1, 1]"
                + _UPLINK_ADVICE
                * (rx < tx)
            )
        given, given_power = power, non_negative("power", power)
        power = on_device(given_power, channels.device)
        real = complex_dtype(channels.dtype).to_real()
        fits = f"within the range of {real}, like H (or pass H as complex128)"
        if type(given) is not float or given > torch.finfo(real).max:
            require_entries("power", given_power, given_power <= torch.finfo(real).max, fits)
        noise = on_device(non_negative("noise", noise, allow_zero=False), channels.device)
        if weights is not None:
            weights = on_device(non_negative("weights", weights), channels.device)
            weights = broadcast("weights", weights, (*batch, rx), "[*batch, rx]")
        power = broadcast("power", power, (*batch, tx), "[*batch, tx]")
        noise = broadcast("noise", noise, (*batch, rx), "[*batch, rx]")
        per_antenna, nt = true_or_false("per_antenna", per_antenna), int(channels.shape[-1])
        budgets: Budgets = PER_TRANSMITTER
        joint = None
        groups: tuple[MaskGroup, ...] = ()
        if is_mask(serving):
            mask = checked_mask(serving, torch.Size(batch), rx, tx)
            if listed := single_transmitters(mask):  # only the layout of the results differs
                present = first(tx_antennas, nt, channels.device)
                serving, joint = listed, Joint.of_list(listed, present, batch)
        if is_mask(serving):
            clusters, channels, power, budgets, joint = _jointly(
                channels, power, tx_antennas, serving, per_antenna
            )
            served_by, groups = clusters.serving, clusters.groups
            tx_antennas = (int(channels.shape[-1]),) * channels.shape[-3]
        else:
            served_by = tuple(range(rx)) if serving is None else checked_serving(serving, rx, tx)
            if per_antenna and nt > 1:
                index = torch.arange(len(set(served_by)) * nt, device=channels.device)
                budgets = AntennaBudgets(index.view(-1, nt).expand(*batch, -1, -1), len(index), nt)
        topology = Topology(served_by, rx_antennas, tuple(tx_antennas[l] for l in served_by))
        power = topology.per_user(
            power * budgets.parts if isinstance(budgets, AntennaBudgets) else power, -1
        )
        return cls(channels, power, noise, weights, topology, tx_antennas, budgets, joint, groups)

    @classmethod
    def without_clusters(cls, H: ArrayLike, serving: ArrayLike | None) -> "Network":
        """With the `channels` and antenna counts of `H` even for a mask, which it only checks."""
        if not is_mask(serving):
            return cls.of(H, serving=serving)
        shape = checked_channels(H).matrices.shape
        checked_mask(serving, shape[:-4], *shape[-4:-2])
        return cls.of(H, serving=[0] * shape[-4])

    @property
    def batch_shape(self) -> torch.Size:
        return self.channels.shape[:-4]

    @property
    def users(self) -> int:
        return len(self.topology.serving)

    @property
    def antennas(self) -> int:
        """How many rows the caller's beamformers have."""
        return int((self.channels if self.joint is None else self.joint.marked).shape[-1])

    @property
    def dtype(self) -> torch.dtype:
        return complex_dtype(self.channels.dtype)

    @property
    def device(self) -> torch.device:
        return self.channels.device

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.channels, self.power, self.noise, self.weights

    def detached(self) -> "Network":
        channels, power, noise, weights = detached(self.tensors)
        return replace(self, channels=channels, power=power, noise=noise, weights=weights)

    def rows_of(self, values: Tensor, group: MaskGroup) -> Tensor:
        """That group's part `[B, ...]` of `values` `[*batch, ...]`."""
        return values.flatten(0, len(self.batch_shape) - 1)[group.rows]

    def of_group(self, group: MaskGroup) -> "Network":
        """What `of` gives for the networks of one of the `groups` alone."""
        assert isinstance(self.budgets, AntennaBudgets)
        assert self.joint is not None
        widest = max(other.width for other in self.groups)
        nt, clusters = self.tx_antennas[0] // widest * group.width, first_users(group.serving)
        parts = self.budgets.parts // widest * group.width

        def own(values: Tensor) -> Tensor:
            return self.rows_of(values, group)

        antennas, scales, marked, present, _ = self.joint
        owners = own(self.budgets.owners)[:, clusters, :nt]
        return Network(
            own(self.channels)[:, :, clusters, :, :nt],
            own(self.power) / self.budgets.parts * parts,
            own(self.noise),
            None if self.weights is None else own(self.weights),
            Topology(group.serving, self.topology.rx_antennas, (nt,) * self.users),
            (nt,) * len(clusters),
            AntennaBudgets(owners, self.budgets.number, parts) if parts > 1 else PER_TRANSMITTER,
            Joint(own(antennas)[..., :nt], own(scales)[..., :nt], own(marked), present),
            link_model=self.link_model.selected(own),
        )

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
        nr, antennas = map(int, self.channels.shape[-2:])
        cells = len(self.topology.cells)
        return self.users * cells * nr * antennas, self.users * nr**2 + cells * (
            nt or antennas
        ) ** 2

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
        (links, covariances), (nr, antennas) = self._entries(nt), map(int, self.channels.shape[-2:])
        total, chunk = self.batch_shape.numel(), max(rows.stop - rows.start for rows in chunks)
        arrivals = self.users**2 * nr * streams
        working = chunk * max(24 * links, 64 * covariances, 16 * arrivals)
        if is_fused:  # which works on a few networks at a time
            working = chunk * 8 * links + 64 * covariances
        graph = kept_iterations * total * 32 * (arrivals + self.users * nr**2)
        results = total * self.users * 8 * (2 * antennas + nr) * streams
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
            flat, sizes = (
                torch.arange(rows.start, rows.stop, device=values.device),
                self.batch_shape,
            )
            return values[tuple(flat // sizes[i + 1 :].numel() % n for i, n in enumerate(sizes))]

    def links(self, rows: slice) -> Tensor:
        """`[B, K, L, Nr, Nt]`: from each transmitter that has users to each user."""
        channels, used = self.take(self.channels, rows), sorted(set(self.topology.serving))
        if len(used) == channels.shape[2]:
            return channels
        return torch.stack([channels.select(2, l) for l in used], 2)

    def normalized(self, rows: slice, for_kernel: bool = False) -> Problem:
        """`H_kl sqrt(P_l) / sigma_k`: the same network with unit budgets and unit noise.

        Links that are too faint for the precision become zero. `for_kernel` takes a quicker check,
        since a kernel is troubled only by faint direct links.
        """
        power, noise = self.take(self.power, rows), self.take(self.noise, rows)
        topology = self.topology.compact()
        budgets = topology.grouped(power, 1)[..., 0]
        if for_kernel:  # one number for all need not be spelled out for a million links
            budgets, noise = (x if x.stride(1) else x[:, :1] for x in (budgets, noise))
        scale = safe_sqrt(budgets).unsqueeze(-2) * noise.rsqrt().unsqueeze(-1)
        normalized = self.links(rows).to(self.dtype) * scale.to(self.dtype)[..., None, None]
        problem = Problem(normalized, None, topology)
        weakest, strongest = gain_range = _gain_range(problem) if for_kernel else problem.gain_range
        if not (FAINTEST[self.dtype] <= weakest and strongest <= DYNAMIC_RANGE[self.dtype]):
            normalized = _within_range(normalized)
        weights = None
        if self.weights is not None:  # their scale must not move the stopping test
            weights = self.take(self.weights, rows)
            weights = weights / weight_scale(weights)
        link_model = self.link_model.selected(lambda x: self.take(x, rows))
        return Problem(
            normalized, weights, topology, None, gain_range, self.budgets_of(rows), link_model
        )


def _jointly(
    channels: Tensor,
    power: Tensor,
    counts: tuple[int, ...],
    serving: ArrayLike | None,
    per_antenna: bool,
) -> tuple[Clusters, Tensor, Tensor, Budgets, Joint]:
    """Turn each cluster of a serving mask into one transmitter.

    Returns:
        The clusters, and the `channels`, `power`, `budgets` and `joint` of their `Network`.
    """
    batch, (rx, tx, nr, nt) = channels.shape[:-4], map(int, channels.shape[-4:])
    mask, dtype = checked_mask(serving, batch, rx, tx), complex_dtype(channels.dtype)
    clusters = Clusters.of(mask, batch, channels.device)
    cells, width = clusters.sites.shape[-2:]
    size = 2 * dtype.itemsize * batch.numel() * rx * cells * nr * width * nt
    what = f"serving, with {cells} set(s) of up to {width} transmitters,"
    require_memory(what, size, channels.device, "solve fewer networks at a time")
    largest = power.detach().amax(-1, True)
    largest = largest.where(largest > 0, 1)
    present = first(counts, nt, channels.device)
    links, antennas, joint = cluster_links(
        channels.to(dtype), power / largest, present, clusters, mask
    )
    budgets: Budgets = AntennaBudgets(antennas // nt, tx, width)
    if per_antenna and nt > 1:
        budgets = AntennaBudgets(antennas, tx * nt, width * nt)
    elif width == 1 and not clusters.groups:  # no joint transmission at all
        budgets = PER_TRANSMITTER
    return clusters, links, largest.expand(*batch, cells), budgets, joint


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


def _gain_range(problem: Problem) -> tuple[float, float]:
    """Quick bounds that nearly always suffice, from the direct links and the largest number."""
    links = problem.links
    if not (links.numel() and is_validated(links)):
        return problem.gain_range
    low, high = torch.view_as_real(links.detach()).aminmax()
    largest = max(-low.item(), high.item())
    weakest = link_gains(problem.direct_links).min().item()
    return weakest, 2 * largest * largest * links.shape[-2:].numel()
