"""A device whose tensors keep their numbers on the CPU, and refuse what a GPU's would.

`install` cannot be undone, so it needs a process of its own.
"""

import gc
from contextlib import contextmanager, nullcontext
from functools import cache
from types import FunctionType

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "simulated"

# Those without an MPS kernel in torch 2.13. It lacks an SVD too, but falls back by itself.
_NOT_ON_MPS = {
    aten._linalg_eigh,
    aten._linalg_eigvals,
    aten.frexp,
    aten.geqrf,
    aten.heaviside,
    aten.linalg_eig,
    aten.linalg_ldl_factor_ex,
    aten.linalg_ldl_solve,
    aten.linalg_lstsq,
    aten.linalg_lu_solve,
    aten.linalg_matrix_exp,
    aten.logspace,
    aten.mode,
    aten.ormqr,
    aten.put_,
    aten.segment_reduce,
    aten.special_ndtri,
    aten.take,
}
# The host needs their result, or its size.
_WAITING = {aten._local_scalar_dense, aten._unique2, aten.equal, aten.masked_select, aten.nonzero}
_TALLEST_QR_ON_MPS = 1024  # its kernel allocates the square of the number of rows
_TRANSFERS = {aten.copy_, aten._to_copy}
_TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_CpuGenerator = torch.Generator
_CPU, _SEQUENCES = torch.device("cpu"), (list, tuple)


class Backend:
    """What `torch.get_device_module` returns, and the simulation's own state."""

    apple, device = False, None
    waits = launches = 0
    default_generator = _CpuGenerator()
    generators = {}  # by address, as the dispatcher hands over new Python objects
    libraries = []  # a kernel lasts only as long as its library

    def is_available(self):
        return True

    def is_initialized(self):
        return True

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def manual_seed_all(self, seed):
        self.default_generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return self.default_generator.get_state()

    def set_rng_state(self, state, device=None):
        self.default_generator.set_state(state)


BACKEND = Backend()


class Generator(_CpuGenerator):
    """A backend written in Python has no generators, so a CPU's is registered as the device's."""

    def __new__(cls, device="cpu"):
        generator = _CpuGenerator()
        if torch.device(device).type == NAME:
            BACKEND.generators[generator._cdata] = generator
        return generator


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        if BACKEND.apple and numbers.dtype == torch.float64:
            raise TypeError("The device has no float64.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            numbers.shape,
            strides=numbers.stride(),
            storage_offset=numbers.storage_offset(),
            dtype=numbers.dtype,
            device=BACKEND.device,
        )
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, *args, **(kwargs or {}))

    # Torch implements these three for plain tensors only.
    def tolist(self):
        BACKEND.waits += 1
        return self.numbers.tolist()

    def __format__(self, spec):
        return format(self.numbers, spec)

    def __repr__(self):
        return f"{self.numbers} on {NAME}"


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, _SEQUENCES):
            yield from _tensors(value)


def _unwrapped(value):
    if isinstance(value, _SEQUENCES):
        return [_unwrapped(item) for item in value]
    if isinstance(value, torch.device):
        return _CPU
    return value.numbers if isinstance(value, DeviceTensor) else value


def _wrapped(value, targets):
    if isinstance(value, _SEQUENCES):
        return type(value)(_wrapped(item, targets) for item in value)
    if not isinstance(value, torch.Tensor):
        return value
    for target in targets:
        if _unwrapped(target) is value:
            if target.shape != value.shape or target.stride() != value.stride():
                target.data = DeviceTensor(value)
            return target
    return DeviceTensor(value)


@cache
def _written_arguments(operation):
    formal = enumerate(operation._schema.arguments)
    return [(i, one.name) for i, one in formal if one.alias_info and one.alias_info.is_write]


@cache
def _is_random(operation):
    return torch.Tag.nondeterministic_seeded in operation.tags


def _targets(operation, args, kwargs):
    written = _written_arguments(operation)
    return list(_tensors(args[i] if i < len(args) else kwargs.get(name) for i, name in written))


def _refuse_mixing(operation, args, kwargs, targets):
    if operation.overloadpacket in _TRANSFERS:
        return
    if operation.overloadpacket in _TAKE_CPU_INDICES and isinstance(args[0], DeviceTensor):
        args = args[2:]
    operands = [tensor for tensor in _tensors([*args, *kwargs.values()]) if tensor.dim()]
    if not all(isinstance(tensor, DeviceTensor) for tensor in operands + targets):
        raise RuntimeError(f"{operation} got tensors on two devices.")


def _refuse_unsupported(operation, args, generator):
    factors = BACKEND.apple and operation.overloadpacket is aten.linalg_qr
    if factors and args[0].shape[-2] > _TALLEST_QR_ON_MPS:
        raise RuntimeError("The device ran out of memory.")
    if BACKEND.apple and operation.overloadpacket in _NOT_ON_MPS:
        raise NotImplementedError(f"The device has no {operation}.")
    if generator is not None and generator._cdata not in BACKEND.generators:
        raise RuntimeError(f"{operation} got a generator of another device.")


@contextmanager
def _device_randomness():
    of_cpu = torch.get_rng_state()
    torch.set_rng_state(BACKEND.get_rng_state())
    try:
        yield
    finally:
        BACKEND.set_rng_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)


def _count(operation, args, kwargs, targets):
    packet = operation.overloadpacket
    masks = packet in _TAKE_CPU_INDICES and any(x.dtype == torch.bool for x in _tensors(args[1]))
    home = kwargs.get("device") == _CPU or not all(isinstance(x, DeviceTensor) for x in targets)
    BACKEND.waits += packet in _WAITING or masks or home
    BACKEND.launches += not operation.is_view


def _execute(operation, *args, **kwargs):
    targets, generator = _targets(operation, args, kwargs), kwargs.get("generator")
    _count(operation, args, kwargs, targets)
    _refuse_unsupported(operation, args, generator)
    _refuse_mixing(operation, args, kwargs, targets)
    draws = generator is None and _is_random(operation)
    with _device_randomness() if draws else nullcontext():
        result = operation(*_unwrapped(args), **{k: _unwrapped(v) for k, v in kwargs.items()})
    if kwargs.get("device") == _CPU:
        return result
    return _wrapped(result, targets)


def _register_kernels():
    """For operations that begin without a tensor of the device, such as `zeros`."""
    everything, named = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    BACKEND.libraries += [everything, named]
    everything.fallback(_execute, "PrivateUse1")

    def upload(source, target, non_blocking=False):
        return _execute(aten.copy_.default, target, source)

    def kernel_of(operation):
        return lambda *args, **kwargs: _execute(operation, *args, **kwargs)

    named.impl("_copy_from", upload, "PrivateUse1")
    # Torch's own versions resize an empty tensor, and the wrapper would not follow.
    for packet in (aten.arange, aten.eye):
        for overload in {"default", "start", "start_step", "m"} & set(packet.overloads()):
            operation = getattr(packet, overload)
            named.impl(operation, kernel_of(operation), "PrivateUse1")


class _CudnnOutput(torch.autograd.Function):
    @staticmethod
    def forward(context, output, training):
        context.training = training
        return output.clone()

    @staticmethod
    def backward(context, gradient):
        if not context.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return _CudnnGradient.apply(gradient), None


class _CudnnGradient(torch.autograd.Function):
    @staticmethod
    def forward(context, gradient):
        return gradient.clone()

    @staticmethod
    def backward(context, _):
        raise NotImplementedError("the derivative for '_cudnn_rnn_backward' is not implemented.")


def _gru(inputs, hidden, weights, biased, layers, dropout, training, *layout):
    moved = inputs.cpu(), hidden.cpu(), [weight.cpu() for weight in weights]
    results = torch.gru(*moved, biased, layers, dropout, training, *layout)
    output, hidden = (result.to(inputs.device) for result in results)
    if inputs.device.type == NAME and not BACKEND.apple and torch.backends.cudnn.enabled:
        output = _CudnnOutput.apply(output, training)
    return output, hidden


def _pass_for_mps():
    """Torch reserves the name, so the imported library's functions compare with ours instead."""
    for function in gc.get_objects():
        if type(function) is FunctionType and str(function.__module__).startswith("torchsosp"):
            code = function.__code__
            constants = tuple(NAME if value == "mps" else value for value in code.co_consts)
            function.__code__ = code.replace(co_consts=constants)


def install(rules):
    """Follow the rules of "cuda" or of "mps". Call it after importing torchsosp."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, BACKEND)
    torch.autograd.set_multithreading_enabled(False)  # the engine has no thread for the device
    _register_kernels()
    torch.Generator, torch._VF.gru = Generator, _gru
    BACKEND.apple, BACKEND.device = rules == "mps", torch.device(NAME, 0)
    if BACKEND.apple:
        _pass_for_mps()
