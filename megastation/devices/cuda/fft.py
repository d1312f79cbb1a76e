"""Calls cuFFT. One plan serves all streams, and gets the stream's work area for each run."""

import ctypes
from ctypes import byref, c_int, c_size_t, c_void_p
from functools import cached_property

from megastation.devices.cuda.discovery import INSTALL
from megastation.devices.cuda.driver import CudaError, Driver
from megastation.devices.cuda.records import Action, Lane
from megastation.native import address

FORWARD, INVERSE = -1, 1
COMPLEX_TO_COMPLEX = 0x29
SIGNATURES = {
    "cufftCreate": [c_void_p],
    "cufftSetAutoAllocation": [c_int, c_int],
    "cufftMakePlan1d": [c_int, c_int, c_int, c_int, c_void_p],
    "cufftSetWorkArea": [c_int, c_void_p],
    "cufftSetStream": [c_int, c_void_p],
    "cufftExecC2C": [c_int, c_void_p, c_void_p, c_int],
}
STATUSES = {
    2: "CUFFT_ALLOC_FAILED",  # the driver's number for a lack of memory too
    4: "CUFFT_INVALID_VALUE",
    5: "CUFFT_INTERNAL_ERROR",
    6: "CUFFT_EXEC_FAILED",
    7: "CUFFT_SETUP_FAILED",
    8: "CUFFT_INVALID_SIZE",
}


class Transforms:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._plans: dict[tuple[int, int], tuple[int, int]] = {}  # each with its work area's size
        self.work_bytes = 0  # enough for any plan so far

    @cached_property
    def _library(self) -> ctypes.CDLL:
        try:
            from cuda.pathfinder import load_nvidia_dynamic_lib

            library = ctypes.CDLL(load_nvidia_dynamic_lib("cufft").abs_path)
        except (ImportError, OSError, RuntimeError) as error:
            raise ValueError(f"cuFFT cannot be loaded ({error}); {INSTALL}") from error
        for name, types in SIGNATURES.items():
            getattr(library, name).argtypes = types
        return library

    def plan(self, size: int, batch: int) -> None:
        if (size, batch) in self._plans:
            return
        plan, work = c_int(), c_size_t()
        self._call("cufftCreate", byref(plan))
        self._call("cufftSetAutoAllocation", plan, 0)
        self._call("cufftMakePlan1d", plan, size, COMPLEX_TO_COMPLEX, batch, byref(work))
        if not work.value:  # as CuPy does; nothing says that a plan may run without this call
            self._call("cufftSetWorkArea", plan, None)
        self._plans[size, batch] = plan.value, work.value
        self.work_bytes = max(self.work_bytes, work.value)

    def work_bytes_of(self, size: int, batch: int) -> int:
        return self._plans[size, batch][1]

    def action(self, size: int, batch: int, inverse: bool, data: int) -> Action:
        plan, work = self._plans[size, batch]
        direction = INVERSE if inverse else FORWARD
        return Action(plan=plan, data=data, direction=direction, needs_work_area=work > 0)

    def run(self, size: int, batch: int, inverse: bool, data: int, lane: Lane) -> None:
        """Nothing else may use the lane's work area until this has run."""
        action = self.action(size, batch, inverse, data)
        self._call("cufftSetStream", action.plan, lane.stream)
        if action.needs_work_area:
            self._call("cufftSetWorkArea", action.plan, lane.work_area)
        self._call("cufftExecC2C", action.plan, data, data, action.direction)

    def address_of(self, name: str) -> int:
        """A cuFFT function's address, or 0 if there is no plan and so cuFFT is not loaded."""
        return address(getattr(self._library, name)) if self._plans else 0

    def _call(self, name: str, *arguments: object) -> None:
        self._driver.calls += 1
        if status := getattr(self._library, name)(*arguments):
            raise CudaError(name, status, STATUSES.get(status, "a cuFFT error"))
