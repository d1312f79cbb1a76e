"""Turns a user's array, on the host or a GPU, into a NumPy array. This needs no CUDA."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

DLPACK_HOST = (1, 3)  # ordinary and pinned memory


def to_host(array: Any) -> NDArray[Any]:
    """Return a NumPy array, copying only from a GPU. It takes all that NumPy accepts too."""
    if isinstance(array, np.ndarray):
        return np.asarray(array)
    if hasattr(array, "resolve_conj"):  # PyTorch exports neither gradients nor lazy signs
        array = array.detach().cpu().resolve_conj().resolve_neg()
    exported = hasattr(array, "__dlpack_device__")
    if exported and array.__dlpack_device__()[0] in DLPACK_HOST:
        try:
            return np.from_dlpack(array)
        except (BufferError, RuntimeError) as error:  # bfloat16, or a sparse layout
            raise ValueError(f"NumPy cannot hold this {type(array).__name__}: {error}") from error
    if not (exported or hasattr(array, "__cuda_array_interface__")):
        return np.asarray(array)
    try:
        import cupy
    except ImportError:
        return _copied_by_its_owner(array)
    return np.asarray(cupy.asnumpy(cupy.from_dlpack(array) if exported else cupy.asarray(array)))


def _copied_by_its_owner(array: Any) -> NDArray[Any]:
    try:
        return np.from_dlpack(array, device="cpu")
    except (AttributeError, BufferError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"this {type(array).__name__} is on a GPU and cannot copy itself to the host; "
            "install CuPy, or pass a NumPy array"
        ) from error
