"""The semantics of CUDA graphs on a CPU. Streams run one after another, so no race can show.

A capture records each tensor operation with its arguments. A replay repeats them on the same tensors and runs
no model code. So a frozen Python value or a stale output gives another result than an eager run.
"""

import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten


def get_tensors(tree):
    return [leaf for leaf in tree_flatten(tree)[0] if isinstance(leaf, torch.Tensor)]


def get_address(tensor):
    return tensor.untyped_storage().data_ptr()


class SimulatedGraph(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.known_storages, self.snapshots = [], {}, []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if "_local_scalar_dense" in str(operation):
            raise RuntimeError("a tensor's value was read during capture")
        for tensor in get_tensors((args, kwargs)):
            if get_address(tensor) not in self.known_storages:
                self.known_storages[get_address(tensor)] = storage = tensor.untyped_storage()
                self.snapshots.append((storage, storage.clone()))
        result = operation(*args, **(kwargs or {}))
        outputs = get_tensors(result)
        self.known_storages.update((get_address(output), output.untyped_storage()) for output in outputs)
        if outputs or operation._schema.is_mutable:
            self.operations.append((operation, args, kwargs or {}, outputs))
        return result

    @contextlib.contextmanager
    def capture(self, **options):
        """A real capture executes nothing, so the generator and every existing tensor are restored."""
        try:
            with torch.random.fork_rng(devices=[]), self:
                yield
        finally:
            for storage, snapshot in self.snapshots:
                storage.copy_(snapshot)

    @torch.no_grad()
    def replay(self):
        for operation, args, kwargs, outputs in self.operations:
            for output, value in zip(outputs, get_tensors(operation(*args, **kwargs)), strict=True):
                if get_address(output) != get_address(value):
                    output.data.copy_(value)


class SimulatedStream:
    def wait_stream(self, other):
        pass


def simulate_cuda(monkeypatch):
    """Make a run on the CPU take the paths of a run on a GPU."""
    for name, replacement in {
        "Stream": SimulatedStream,
        "current_stream": SimulatedStream,
        "stream": contextlib.nullcontext,
        "set_stream": lambda stream: None,
        "CUDAGraph": SimulatedGraph,
        "graph": SimulatedGraph.capture,
        "get_sync_debug_mode": lambda: 0,
        "set_sync_debug_mode": lambda mode: None,
        "mem_get_info": lambda device: (100, 100),
        "memory_reserved": lambda device: 0,
        "max_memory_allocated": lambda device: 1,
    }.items():
        monkeypatch.setattr(torch.cuda, name, replacement)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda tensor, stream: None)
    monkeypatch.setattr("dualhsic.training.building.execution._GRAPH_DEVICE_TYPE", "cpu")
