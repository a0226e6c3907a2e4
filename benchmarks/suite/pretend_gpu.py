"""A pretend GPU, whose tensors name another device but hold their data on the CPU.

    with PretendGPU() as gpu:
        pyg_ntm.solve(game, device=DEVICE)

It refuses what CUDA would, and records in `waits` where the host would wait for it. Like CUDA's,
its `index_add` sums in no fixed order.
"""

import contextlib
import functools
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

import pyg_ntm
from pyg_ntm.runtime import modes

# PyTorch's CPU build knows this device, and runs its backward passes in the calling thread.
DEVICE, CPU = torch.device("lazy", 0), torch.device("cpu")
_PACKAGE = str(Path(pyg_ntm.__file__).parent)
_MOST_MATRICES = 2**15  # in a batch for `eigh`
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_READS_BACK = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_CHECKS_ITS_RESULT = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig"}


def _is_gpu(device) -> bool:
    return device is not None and torch.device(device).type == DEVICE.type


def _place() -> str:
    """The innermost line of the package that is running."""
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(_PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "user"


class OnGPU(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held: Tensor):
        layout = held.stride(), held.storage_offset()
        made = cls._make_wrapper_subclass(cls, held.shape, *layout, dtype=held.dtype, device=DEVICE)
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        raise RuntimeError("a tensor of the pretend GPU is used outside its `with` block")

    def __repr__(self) -> str:
        return f"OnGPU({self.held})"

    def __format__(self, form: str) -> str:
        return format(self.cpu(), form)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force: bool = False):
        if not force:
            raise TypeError("can't convert a GPU's tensor to numpy: use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    def data_ptr(self) -> int:
        return self.held.data_ptr()

    # These make tensors from Python's data below the dispatcher, where no mode sees it.

    def new_tensor(self, data, **options):
        return torch.tensor(data, **{"dtype": self.dtype, "device": DEVICE} | options)

    def __getitem__(self, index):
        return super().__getitem__(_uploaded(index))

    def __setitem__(self, index, value):
        value = value if isinstance(value, Tensor) else self.new_full((), value)
        super().__setitem__(_uploaded(index), value)


def _uploaded(index):
    if isinstance(index, tuple):
        return tuple(map(_uploaded, index))
    if not isinstance(index, list | np.ndarray):
        return index
    return torch.tensor(index, dtype=None if len(index) else torch.long, device=DEVICE)


def _by_way_of_the_cpu(make):
    def made(data, *arguments, device=None, **options):
        if isinstance(data, Tensor) or not _is_gpu(device or torch.empty(0).device):
            return make(data, *arguments, device=device, **options)
        wanted = options.pop("requires_grad", False)
        return make(data, *arguments, device=CPU, **options).to(DEVICE).requires_grad_(wanted)

    return made


@functools.cache
def _traits(operation) -> tuple[str, bool, bool]:
    """An operation's name, whether it waits, and whether it takes a CPU's scalar among tensors."""
    name, tags = operation.overloadpacket.__name__, set(operation.tags)
    waits = name in _CHECKS_ITS_RESULT or bool(tags & _READS_BACK) and name not in _INDEXING
    return name, waits, torch.Tag.pointwise in tags or "fill" in name


def _has_no_fixed_result(name: str, arguments: list) -> bool:
    """Those that `torch.use_deterministic_algorithms` lists as raising on CUDA."""
    if name in ("median", "nanmedian"):
        return len(arguments) > 1
    if name == "bincount":
        return len(arguments) > 1 and arguments[1] is not None
    return name in ("histc", "put_") or name == "cumsum" and arguments[0].is_floating_point()


class PretendGPU(TorchDispatchMode):
    def __init__(self, float64: bool = True) -> None:
        super().__init__()
        self.float64 = float64
        self.faults: set[str] = set()
        self.waits: Counter[str] = Counter()
        self.operations = 0  # views launch nothing, and are left out
        self._generators: dict[int, torch.Generator] = {}
        self._order = np.random.default_rng(0)

    def __enter__(self):
        _device_constructors()  # PyTorch lists them once, and must see its own
        is_plain, make_generator = modes.is_plain, torch.Generator

        def generator(seed: int, device=CPU) -> torch.Generator:
            made = make_generator().manual_seed(seed)
            if _is_gpu(device):
                self._generators[made._cdata] = made
            return made

        self._patches = contextlib.ExitStack()
        for target, stand_in in {
            "torch.tensor": _by_way_of_the_cpu(torch.tensor),
            "torch.as_tensor": _by_way_of_the_cpu(torch.as_tensor),
            "pyg_ntm.runtime.seeds.generator": generator,
            "pyg_ntm.runtime.modes.is_plain": lambda x: is_plain(getattr(x, "held", x)),
        }.items():
            self._patches.enter_context(mock.patch(target, stand_in))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_dispatch__(self, operation, types, given=(), options=None):
        on_gpu, on_cpu = [], []

        def held(value):
            if isinstance(value, OnGPU):
                on_gpu.append(value)
                return value.held
            if isinstance(value, Tensor):
                on_cpu.append(value)
            return [held(part) for part in value] if isinstance(value, list | tuple) else value

        arguments, options = held(given), {k: held(v) for k, v in (options or {}).items()}
        name = _traits(operation)[0]
        to_gpu = bool(on_gpu) if options.get("device") is None else _is_gpu(options["device"])
        if name == "copy_" or name in _INDEXING:
            to_gpu = isinstance(given[0], OnGPU)
        source = options.get("generator")
        if source is not None and (source._cdata in self._generators) != to_gpu:
            self._refuse(f"{name} draws with another device's generator")
        if not on_gpu and not to_gpu:
            return operation(*arguments, **options)
        self.operations += not operation.is_view
        self._check(operation, arguments, on_cpu, to_gpu)
        if "device" in options:
            options["device"] = CPU
        if name.startswith("index_add"):
            order = torch.from_numpy(self._order.permutation(len(arguments[2])))
            arguments[2:4] = arguments[2][order], arguments[3].index_select(arguments[1], order)

        def placed(value):
            if isinstance(value, list | tuple):
                return type(value)([placed(part) for part in value])
            if not to_gpu or not isinstance(value, Tensor) or value.layout != torch.strided:
                return value
            if value.dtype == torch.float64 and not self.float64:
                raise TypeError("this device does not support float64")
            if operation._schema.is_mutable:
                return next(x for x in on_gpu if x.held is value)
            return OnGPU(value)

        return placed(operation(*arguments, **options))

    def _refuse(self, what: str) -> None:
        self.faults.add(f"{_place()}: {what}")  # which stays, if the error is caught
        raise RuntimeError(what)

    def _check(self, operation, arguments: list, on_cpu: list[Tensor], to_gpu: bool) -> None:
        name, waits, takes_scalars = _traits(operation)
        if name in ("_to_copy", "copy_"):  # either way, a copy waits until the queue is empty
            waits = bool(on_cpu) or not to_gpu
        elif name in _INDEXING:
            indices = [index for index in arguments[1] if index is not None]
            waits = bool(on_cpu) or any(index.dtype == torch.bool for index in indices)
            values = arguments[2] if name != "index" else None
            if not to_gpu or any(x is values and x.dim() for x in on_cpu):
                self._refuse(f"{name} mixes devices")
        elif name.endswith("_like") or name.startswith("new_"):
            pass
        elif any(
            x.dim() or not takes_scalars or operation._schema.is_mutable and x is arguments[0]
            for x in on_cpu
        ):
            self._refuse(f"{name} mixes devices")
        if waits:
            self.waits[f"{_place()} {name}"] += 1
        if name in _PRODUCTS and not arguments[-1].is_floating_point():
            self._refuse(f"{name} takes no integers")
        if name == "_linalg_eigh" and arguments[0].shape[:-2].numel() > _MOST_MATRICES:
            self._refuse("eigh is given too many matrices at once")
        if _has_no_fixed_result(name, arguments):
            self._refuse(f"{name} raises under torch.use_deterministic_algorithms(True)")
