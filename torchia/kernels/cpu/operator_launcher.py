"""Run a fused layer on CPU tensors, without copying them. `operator_driver` defines a job."""

import itertools
import math
import struct
import threading
import weakref
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchia.kernels.cpu import operator_driver as loop
from torchia.kernels.cpu import team
from torchia.kernels.cpu.compiler import compiled_for_c
from torchia.kernels.layers.fields import Field
from torchia.kernels.layers.layout import Layout, Signature
from torchia.kernels.simd.arrays import zeros_of
from torchia.kernels.simd.numbers import VECTOR_BYTES, lane_count

# The least work that pays for one more thread, by whether PyTorch's OpenMP threads can be used.
_ENTRIES_PER_THREAD = {True: 2**12, False: 2**17}
_CPU = torch.device("cpu")
_MOST_IDLE_BYTES = 2**28  # of all operators and sizes together
_CHUNKS_PER_THREAD = 4  # so that the others can take over from a thread that is delayed
_SUMMED_USERS = 16  # a lane adds up so many users' shared gradients before they are stored
_UNBROKEN_RUN = 2**62  # a transfer's `RUN` if all items are equally spaced
_DOUBLES = (torch.float64, torch.complex128)
_launchers: "weakref.WeakSet[Launcher]" = weakref.WeakSet()
_lock = threading.Lock()


class _Memory:
    """One thread's lanes, and the `Frame` that describes them."""

    def __init__(self, launcher: "Launcher") -> None:
        layout, width = launcher.layout, launcher.width
        self.arena = zeros_of(launcher.real)(float, launcher.size)
        self.tables = [np.array(table, np.intp) for table in layout.tables]
        start, tables = self.arena.ctypes.data, iter(self.tables)
        words = [start, width * sum(launcher.counts[i] for i in layout.shared)]
        for index, field in enumerate(_fields(layout)):
            if field.kind is int:
                words.append(next(tables).ctypes.data)
                continue
            offset, room = launcher.offsets[index], launcher.rooms[index]
            entry = (1 if index in layout.shared else width) * (1 + (field.kind is complex))
            strides = [entry * math.prod(room[axis + 1 :]) for axis in range(len(room))]
            words += [start + offset * VECTOR_BYTES, *(layout.shape(field) or (1,)), *strides]
            if field.absent:
                self.arena[offset : offset + launcher.counts[index]] = field.absent
        self.frame = array("q", words)
        self.address = self.frame.buffer_info()[0]


def _fields(layout: Layout) -> list[Field]:
    """In the order of a `Frame`."""
    return [*layout.inputs, *layout.outputs, *layout.scratch, *layout.inputs, *layout.outputs]


def _room(shape: tuple[int, ...], may_pad: bool) -> tuple[int, ...]:
    """Rows of odd length keep a column from crowding into a few of the cache's sets."""
    return (*shape[:-1], shape[-1] | 1) if may_pad and len(shape) > 1 else shape or (1,)


class Launcher:
    """A fused layer at one size, with its threads' memory. `index` counts a `Frame`'s arrays."""

    def __init__(self, layout: Layout) -> None:
        self.layout, fields = layout, _fields(layout)
        self.real = real = np.dtype(np.float32 if layout.may_be_single else np.float64)
        self.width = lane_count(real)
        self.first_gradient = len(fields) - len(layout.inputs) - len(layout.outputs)
        scratch = range(self.first_gradient - len(layout.scratch), self.first_gradient)
        self.rooms = [_room(layout.shape(x), i in scratch) for i, x in enumerate(fields)]
        self.counts = [  # of real numbers
            math.prod(room) * (1 + (field.kind is complex))
            for field, room in zip(fields, self.rooms, strict=True)
        ]
        summed = [self.first_gradient + i for i in layout.shared]
        self.offsets, self.size = [0] * len(fields), 0
        for index in sorted(range(len(fields)), key=lambda index: index not in summed):
            self.offsets[index], self.size = self.size, self.size + self.counts[index]
        # Only the size sets it, so that a sum does not depend on the number of threads.
        self.group = self.width * (-(-_SUMMED_USERS // layout.sizes.get("K", 1)) if summed else 1)
        self.spares = np.zeros((2, max(self.counts)))
        self.zeros, self.sink = (row.ctypes.data for row in self.spares)
        self.idle: list[_Memory] = []
        address = compiled_for_c(layout.name, real, lambda: loop.driver(layout.module, real))
        self.kernel = team.Function(address)

    def bind(self, inputs: Sequence[Signature], batch: torch.Size) -> "Bound":
        return Bound(self, inputs, batch)

    def transfer(self, index: int, dtype: torch.dtype, role: int, spare: int = 0) -> list[int]:
        """The transfer of a contiguous tensor, whose address is filled in at each call."""
        count, is_double = self.counts[index], dtype in _DOUBLES
        step = 0 if role == loop.LOAD_SHARED else count * (8 if is_double else 4)
        offset = self.offsets[index] * VECTOR_BYTES
        return [0, offset, count, is_double, step, _UNBROKEN_RUN, 0, spare, role]

    def run(self, job: "array[int]", threads: int) -> None:
        memories = []
        for _ in range(threads):
            try:
                memories.append(self.idle.pop())
            except IndexError:
                memories.append(self._new_memory())
            job.append(memories[-1].address)
        team.run_together(self.kernel, job.buffer_info()[0], threads)
        if threads * memories[0].arena.nbytes <= _MOST_IDLE_BYTES:
            self.idle += memories

    def _new_memory(self) -> _Memory:
        with _lock:
            _launchers.add(self)
            idle_bytes = sum(x.arena.nbytes for launcher in _launchers for x in launcher.idle)
            for launcher in _launchers if idle_bytes > _MOST_IDLE_BYTES else ():
                launcher.idle.clear()
        return _Memory(self)


class Bound:
    """A launcher for inputs of given shapes and strides. Its jobs lack only the addresses."""

    def __init__(self, launcher: Launcher, inputs: Sequence[Signature], batch: torch.Size) -> None:
        self.launcher, self.layout, self.total = launcher, launcher.layout, batch.numel()
        layout, self.loads, self.reads = self.layout, list[list[int]](), list[tuple[int, bool]]()
        for index, signature in enumerate(inputs):
            if signature is not None:
                role = loop.LOAD_SHARED if index in layout.shared else loop.LOAD
                self.loads.append(launcher.transfer(index, signature[1], role))
                self.reads.append((index, _reads_in_place(self.loads[-1], signature, batch)))
        self.results = [(_size_arguments(batch + shape), dtype) for shape, dtype in layout.results]
        self.shapes = [() if x is None else _size_arguments(x[0]) for x in inputs]
        self.unit = launcher.group
        useful_threads = self.total * layout.entries // _ENTRIES_PER_THREAD[team.has_openmp()]
        self.most_threads = max(min(useful_threads, -(-self.total // self.unit)), 1)
        stores = [
            launcher.transfer(len(inputs) + i, x, loop.STORE)
            for i, (_, x) in enumerate(self.results)
        ]
        self.jobs: dict[Any, tuple[array[int], array[int]]] = {None: self._job(None, stores)}

    def obstacle(self, reference: Any, inputs: Any, is_optional: bool) -> str | None:
        return None

    def forward(self, inputs: Sequence[Any]) -> list[Tensor]:
        outputs = [torch.empty(*shape, dtype=dtype, device=_CPU) for shape, dtype in self.results]
        self._run(None, inputs, outputs)
        return outputs

    def backward(
        self,
        inputs: Sequence[Any],
        saved: Sequence[Tensor],
        grads: Sequence[Any],
        needs: tuple[bool, ...],
    ) -> list[Tensor | None]:
        layout, key = self.layout, (needs, *[grad is None for grad in grads])
        if key not in self.jobs:
            self.jobs.setdefault(key, self._backward_job(inputs, grads, needs))
        tensors = [_resolved(x).contiguous() for x in (*saved, *grads) if x is not None]
        results: list[Tensor | None] = [None] * len(inputs)
        for i, x in enumerate(inputs):
            if needs[i] and i not in layout.shared:
                results[i] = result = torch.empty(*self.shapes[i], dtype=x.dtype, device=_CPU)
                tensors.append(result)
        if not layout.shared:
            self._run(key, inputs, tensors)
            return results
        counts = [self.launcher.counts[i] for i in layout.shared]
        partial, start = np.empty((-(-self.total // self.unit), sum(counts))), 0
        self._run(key, inputs, [*tensors, torch.from_numpy(partial)])
        sums = np.add.reduce(partial)
        for i, count in zip(layout.shared, counts, strict=True):
            if needs[i]:
                kind = np.float64 if inputs[i].dtype == torch.float64 else np.float32
                results[i] = torch.from_numpy(
                    sums[start : start + count].reshape(inputs[i].shape).astype(kind)
                )
            start += count
        return results

    def _backward_job(
        self, inputs: Sequence[Any], grads: Sequence[Any], needs: tuple[bool, ...]
    ) -> Any:
        """Its transfers load zeros for absent gradients, and then move `backward`'s tensors."""
        launcher, layout, dtypes = self.launcher, self.layout, [dtype for _, dtype in self.results]
        saved, first = range(layout.returned, len(dtypes)), launcher.first_gradient
        transfers = [launcher.transfer(len(inputs) + i, dtypes[i], loop.LOAD) for i in saved]
        zeros: list[list[int]] = []
        for i, grad in enumerate(grads):
            row = launcher.transfer(first + len(inputs) + i, dtypes[i], loop.LOAD, launcher.zeros)
            if grad is None:
                row[loop.TENSOR], row[loop.STEP] = launcher.zeros, 0
            (zeros if grad is None else transfers).append(row)
        for i, x in enumerate(inputs):
            if needs[i] and i not in layout.shared:
                transfers.append(launcher.transfer(first + i, x.dtype, loop.STORE, launcher.sink))
        if count := sum(launcher.counts[i] for i in layout.shared):
            transfers.append([0, 0, count, True, 8 * count, 0, 0, 0, loop.STORE_SUMS])
        return self._job(needs, zeros + transfers)

    def _job(self, needs: tuple[bool, ...] | None, transfers: list[list[int]]) -> Any:
        """The job, and the `Call` that it points to."""
        is_backward, option, has, wanted, *limits = self.layout.call(needs)
        call, rows = array("q", [is_backward, option, *has, *wanted]), self.loads + transfers
        call.frombytes(struct.pack(f"{len(limits)}d", *limits))
        header = (0, 0, self.total, 0, self.unit, call.buffer_info()[0], len(rows))
        return array("q", itertools.chain(header, *rows)), call

    def _run(self, key: Any, inputs: Sequence[Any], others: list[Tensor]) -> None:
        read = [
            inputs[i] if is_in_place else _resolved(inputs[i]).contiguous()
            for i, is_in_place in self.reads
        ]
        job, index = self.jobs[key][0][:], loop.HEADER_WORDS + loop.TENSOR
        for values in read:
            job[index], index = values.data_ptr(), index + loop.TRANSFER_WORDS
        index = len(job) - len(others) * loop.TRANSFER_WORDS + loop.TENSOR
        for values in others:
            job[index], index = values.data_ptr(), index + loop.TRANSFER_WORDS
        threads = min(torch.get_num_threads(), self.most_threads)
        job[loop.CHUNK] = -(-self.total // (_CHUNKS_PER_THREAD * threads * self.unit)) * self.unit
        self.launcher.run(job, threads)


def _size_arguments(shape: torch.Size) -> tuple[Any, ...]:
    """A shape to pass as separate arguments, which PyTorch parses in half the time."""
    return tuple(shape) or ((),)


def _reads_in_place(transfer: list[int], signature: Any, batch: torch.Size) -> bool:
    """Whether an input needs no copy. If its batch is strided, write that into `transfer`."""
    shape, dtype, _, strides, is_lazy = signature
    like = torch.empty_strided(shape, strides, device="meta")
    if is_lazy or like.is_contiguous():
        return not is_lazy
    if len(batch) != 2 or transfer[loop.ROLE] != loop.LOAD or not like[0, 0].is_contiguous():
        return False
    jump, step = (stride * dtype.itemsize for stride in strides[:2])
    transfer[loop.STEP], transfer[loop.RUN], transfer[loop.JUMP] = step, batch[1], jump
    return True


def _resolved(values: Tensor) -> Tensor:
    return values.resolve_conj().resolve_neg() if values.is_conj() or values.is_neg() else values
