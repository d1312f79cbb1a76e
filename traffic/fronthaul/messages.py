"""Linux's batched socket calls, with their structures as NumPy records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.native import c_function

IOVEC = np.dtype([("base", "i8"), ("length", "i8")])
POLLFD = np.dtype([("fd", "i4"), ("events", "i2"), ("revents", "i2")])
MMSGHDR = np.dtype(
    [
        *[(name, "i8") for name in ("address", "address_bytes", "parts", "part_count")],
        *[(name, "i8") for name in ("control", "control_bytes", "status")],
        ("length", "u4"),
    ],
    align=True,
)

poll = c_function("poll", 3)
recvmmsg = c_function("recvmmsg", 5)
sendmmsg = c_function("sendmmsg", 4)


def addresses(array: NDArray[Any]) -> NDArray[np.int64]:
    """The address of each entry along the first axis."""
    return array.ctypes.data + array.strides[0] * np.arange(len(array))


def messages_of(parts: NDArray[Any]) -> NDArray[Any]:
    """A message for each row of `parts`, which the caller must keep alive."""
    messages = np.zeros(len(parts), MMSGHDR)
    messages["parts"], messages["part_count"] = addresses(parts), parts.shape[1]
    return messages
