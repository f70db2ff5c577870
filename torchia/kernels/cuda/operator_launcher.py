"""Run a fused layer on CUDA tensors, one thread per item, with the items on the last axis."""

from collections.abc import Sequence
from typing import Any

import torch
from numba import config, cuda
from torch import Tensor

from torchia.kernels.cuda import launcher as solver_launcher
from torchia.kernels.cuda import operator_check
from torchia.kernels.cuda.compiler import compiled
from torchia.kernels.layers.fields import Call, Field, backward_of
from torchia.kernels.layers.layout import Layout, Signature
from torchia.kernels.simd.arrays import register_with_cuda, thread_view

_DTYPES = {complex: torch.complex128, float: torch.float64, int: torch.int64}
_BYTES_PER_ENTRY = 32  # a complex128 and its gradient


def driver(operator: Any) -> Any:
    forward, backward = operator.forward, backward_of(operator)
    if not config.ENABLE_CUDASIM:
        register_with_cuda()

    def run(x: Any, y: Any, work: Any, dx: Any, dy: Any, call: Call, count: int) -> None:
        row = cuda.grid(1)
        if row >= count:
            return
        inputs, outputs, own = thread_view(x, row), thread_view(y, row), thread_view(work, row)
        forward(inputs, outputs, own, call)
        if call.is_backward:
            backward(inputs, outputs, own, call, thread_view(dx, row), thread_view(dy, row))

    return run


class Launcher:
    """A fused layer at one size, for a batch of one shape."""

    def __init__(self, layout: Layout, device: torch.device, batch: Sequence[int] = ()) -> None:
        self.layout, self.device, self.batch = layout, device, torch.Size(batch)

    def bind(self, inputs: Sequence[Signature], batch: Sequence[int]) -> "Launcher":
        return Launcher(self.layout, self.device, batch)

    def obstacle(self, reference: Any, inputs: Any, is_optional: bool) -> str | None:
        return operator_check.obstacle(self, reference, inputs, is_optional)

    def forward(self, inputs: Sequence[Tensor | None]) -> list[Tensor]:
        results = [self._empty(shape, dtype) for shape, dtype in self.layout.results]
        for rows in self._chunks():
            x = self._filled(self.layout.inputs, inputs, rows)
            y = self._arrays(self.layout.outputs, rows)
            self._run(x, y, x, y, self.layout.call(), rows)
            for field, result, values in zip(self.layout.outputs, results, y, strict=True):
                self._store(field, result, values, rows)
        return results

    def backward(
        self,
        inputs: Sequence[Any],
        saved: Sequence[Tensor],
        grads: Sequence[Tensor | None],
        needs: tuple[bool, ...],
    ) -> list[Tensor | None]:
        layout = self.layout
        results = [
            x.new_zeros(x.shape) if need else None for x, need in zip(inputs, needs, strict=True)
        ]
        for rows in self._chunks():
            x = self._filled(layout.inputs, inputs, rows)
            y = self._filled(layout.outputs, [*[None] * len(grads), *saved], rows)
            dx = [values.zero_() for values in self._arrays(layout.inputs, rows)]
            dy = self._filled(layout.outputs, [*grads, *[None] * len(saved)], rows)
            self._run(x, y, dx, dy, layout.call(needs), rows)
            for field, result, values in zip(layout.inputs, results, dx, strict=True):
                if result is not None:
                    self._store(field, result, values, rows)
        return results

    def _empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return torch.empty(self.batch + shape, dtype=dtype, device=self.device)

    def _chunks(self) -> list[slice]:
        total, item_bytes = self.batch.numel(), _BYTES_PER_ENTRY * self.layout.entries
        size = max(solver_launcher.WORKSPACE_BYTES // item_bytes, 1)
        return [slice(start, min(start + size, total)) for start in range(0, total, size)]

    def _arrays(self, fields: Sequence[Field], rows: slice) -> list[Tensor]:
        count = rows.stop - rows.start
        return [
            torch.empty(
                (*(self.layout.shape(x) or (1,)), count), dtype=_DTYPES[x.kind], device=self.device
            )
            for x in fields
        ]

    def _filled(
        self, fields: Sequence[Field], tensors: Sequence[Tensor | None], rows: slice
    ) -> list[Tensor]:
        arrays = self._arrays(fields, rows)
        for field, target, source in zip(fields, arrays, tensors, strict=True):
            if source is None:
                target.fill_(field.absent)
            else:
                items = source.detach().reshape(-1, *target.shape[:-1])
                target.copy_((items if field.is_shared else items[rows]).movedim(0, -1))
        return arrays

    def _store(self, field: Field, result: Tensor, values: Tensor, rows: slice) -> None:
        if field.is_shared:
            result += values.sum(-1).view_as(result)
        else:
            result.view(-1, *values.shape[:-1])[rows] = values.movedim(-1, 0)

    def _run(self, x: Any, y: Any, dx: Any, dy: Any, call: Call, rows: slice) -> None:
        layout, count = self.layout, rows.stop - rows.start
        module, work = layout.module, self._arrays(layout.scratch, rows)
        tables = [
            values for values in work if not (values.is_complex() or values.is_floating_point())
        ]
        for values, table in zip(tables, layout.tables, strict=True):
            for row, entry in zip(values, table, strict=True):  # no copy from the host
                row.fill_(entry)
        records = [module.Inputs(*x), module.Outputs(*y), module.Scratch(*work)]
        records += [module.Inputs(*dx), module.Outputs(*dy)]
        with solver_launcher.on_stream_of(x[0]) as stream:
            arguments = (*map(solver_launcher.shared, records), call, count)
            kernel = compiled(
                layout.name, lambda: driver(module), self.device, torch.complex128, arguments
            )
            solver_launcher.configured(kernel, count, stream)(*arguments)
