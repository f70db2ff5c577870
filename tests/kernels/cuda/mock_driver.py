"""numba-cuda with only the GPU's driver replaced.

Its real dispatcher types, compiles, links and packs the arguments of a kernel. The kernel's NVVM IR
is then compiled for the host, and run thread by thread on those packed arguments.
"""

import contextlib
import ctypes
import ctypes.util
import re
from collections import Counter
from types import SimpleNamespace

import llvmlite.binding as llvm
import torch
from cuda.bindings import nvjitlink
from cuda.core._kernel_arg_handler import ParamHolder
from numba.cuda import codegen, dispatcher
from numba.cuda.cudadrv import devices, driver
from support import use_cuda_launchers

from torchia.engine import device_check
from torchia.kernels.cuda import launcher as cuda_launcher

ARCHITECTURES = ("sm_80", "sm_90")
_REGISTER = "llvm.nvvm.read.ptx.sreg."


class HostKernel:
    def __init__(self, library):
        first, *others = (llvm.parse_assembly(self._portable(text)) for text in library.llvm_strs)
        for other in others:
            first.link_in(other)
        missing = [function.name for function in first.functions if function.is_declaration]
        registers = [name for name in missing if name.startswith("register.")]
        mathematics = ctypes.CDLL(ctypes.util.find_library("m"))
        for name in (name for name in missing if name.startswith("__nv_")):
            llvm.add_symbol(
                name, ctypes.cast(getattr(mathematics, name[5:]), ctypes.c_void_p).value
            )
        self.types = [str(x.type) for x in first.get_function(library._entry_name).arguments]
        first.link_in(llvm.parse_assembly(self._glue(library._entry_name, registers)))
        first.triple = llvm.get_process_triple()
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
        self.engine = llvm.create_mcjit_compiler(first, machine)
        self.engine.finalize_object()
        self.registers = {
            name.removeprefix("register."): ctypes.c_int.from_address(
                self.engine.get_global_value_address(f"value.{name}")
            )
            for name in registers
        }
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.engine.get_function_address("run"))

    @staticmethod
    def _portable(text):
        text = re.sub(r"^(target (triple|datalayout)|!nvvm).*$", "", text, flags=re.M)
        return text.replace("ptx_kernel ", "").replace(_REGISTER, "register.")

    def _glue(self, entry, registers):
        """A variable behind each register, and `run`, which takes what `cuLaunchKernel` takes."""
        lines = [f'declare void @"{entry}"({", ".join(self.types)})']
        for name in registers:
            lines += [
                f"@value.{name} = global i32 0",
                f"define i32 @{name}() {{ %x = load volatile i32, ptr @value.{name}\nret i32 %x }}",
            ]
        lines.append("define void @run(ptr %packed) {")
        for i, kind in enumerate(self.types):
            lines += [
                f"%slot{i} = getelementptr ptr, ptr %packed, i64 {i}",
                f"%place{i} = load ptr, ptr %slot{i}",
                f"%x{i} = load {kind}, ptr %place{i}",
            ]
        arguments = ", ".join(f"{kind} %x{i}" for i, kind in enumerate(self.types))
        return "\n".join([*lines, f'call void @"{entry}"({arguments})', "ret void }"])

    def launch(self, grid, block, arguments):
        assert len(arguments) == len(self.types)
        packed = ParamHolder(arguments)
        self.registers["ntid.x"].value = block[0]
        for self.registers["ctaid.x"].value in range(grid[0]):
            for self.registers["tid.x"].value in range(block[0]):
                self.call(packed.ptr)


class OnGpu(torch.Tensor):
    """Host memory that offers itself through torch's own `__cuda_array_interface__`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda, is_cpu = True, False


def install(monkeypatch, capability=(8, 0)):
    """Make the CPU torchia's GPU. Returns the code libraries that get loaded, as a list."""
    device, loaded, share = (
        SimpleNamespace(compute_capability=capability, id=0),
        [],
        cuda_launcher.shared,
    )

    def load(library):
        if not library._cufunc_cache:
            library.get_cubin()
            loaded.append(library)
            module = SimpleNamespace(initialized=True)
            library._cufunc_cache[0] = SimpleNamespace(kernel=HostKernel(library), module=module)
        return library._cufunc_cache[0]

    def shared(record):
        fields = (x.as_subclass(OnGpu) if isinstance(x, torch.Tensor) else x for x in record)
        return share(type(record)(*fields))

    def launch(stream, config, kernel, *arguments):
        kernel.launch(config.grid, config.block, arguments)

    for owner, name, value in [
        (devices._runtime, "get_or_create_context", lambda _: SimpleNamespace(device=device)),
        (devices._runtime, "ensure_context", contextlib.nullcontext),
        (dispatcher, "get_current_device", lambda: device),
        (dispatcher, "LaunchConfig", SimpleNamespace),
        (dispatcher, "launch", launch),
        (driver, "_to_core_stream", lambda stream: stream),
        (codegen.CUDACodeLibrary, "get_cufunc", load),
        (cuda_launcher, "shared", shared),
        (cuda_launcher, "on_stream_of", lambda _: contextlib.nullcontext(0)),
        (device_check, "CHECKED_DEVICES", {"cpu"}),
        (device_check, "_asked", Counter()),
    ]:
        monkeypatch.setattr(owner, name, value)
    use_cuda_launchers(monkeypatch)
    return loaded


def resources(library, architecture):
    """A thread's registers, and its bytes of local memory and of spills, from the assembler."""
    code, handle = (
        library.get_asm_str().encode(),
        nvjitlink.create(2, [f"-arch={architecture}", "-verbose"]),
    )
    nvjitlink.add_data(handle, nvjitlink.InputType.PTX, code, len(code), "kernel")
    nvjitlink.complete(handle)
    log = bytearray(nvjitlink.get_info_log_size(handle))
    nvjitlink.get_info_log(handle, log)
    nvjitlink.destroy(handle)
    patterns = {
        "registers": r"[Uu]sed (\d+) reg",
        "local": r"(\d+) bytes stack",
        "spilled": r"(\d+) bytes spill st",
    }
    return {name: max(map(int, re.findall(x, log.decode()))) for name, x in patterns.items()}
