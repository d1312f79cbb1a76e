"""A workload on the GPU: its kernels, and its instructions bound to the addresses of a slot."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from megastation.devices.cuda.cupy_steps import CupySteps
from megastation.devices.cuda.driver import Driver
from megastation.devices.cuda.fft import Transforms
from megastation.devices.cuda.layout import SlotLayout
from megastation.devices.cuda.module import Module, known_capability
from megastation.devices.cuda.records import Action, Lane
from megastation.kernels.cuda.steps import Address, KernelLaunch, Result, Scratch, Source, Transform
from megastation.scheduler.batches import stages_of
from megastation.scheduler.messages import Resources
from megastation.scheduler.occupancy import Grid
from megastation.workloads.base import Workload

Rows = tuple[int, ...]  # an instruction, or a stage of a batch


class BoundStep(NamedTuple):
    """A kernel or a transform of one instruction in one slot."""

    action: Action  # for the engine
    run: Callable[[Lane], None]  # the same from Python, while setting up


class Instructions:
    """One workload's compiled kernels and launches, which all its slots share."""

    def __init__(self, driver: Driver, transforms: Transforms, workload: Workload) -> None:
        self._driver, self._transforms = driver, transforms
        layout = self.layout = SlotLayout(workload)
        kernels, indices = layout.kernels, range(len(layout.program))
        self.computed = [i for i in indices if i not in layout.loads and i not in layout.stores]
        self.steps: dict[Rows, Sequence[KernelLaunch | Transform]] = {
            (i,): kernels.steps(*layout.program.name(i)) for i in self.computed
        }
        self.stages = [  # of every batch, without the Loads
            rows
            for batch in layout.batches
            for rows in stages_of(layout.program, batch.start, batch.stop)
            if rows[0] not in layout.loads
        ]
        for rows in self.stages:
            if kernels.batcher and rows[0] not in layout.stores:
                name = layout.program.name(rows[0])
                self.steps[rows] = kernels.batcher.batch_steps(*name, len(rows))
        self.array_steps = {
            i: steps
            for i in self.computed
            if (steps := kernels.array_steps(*layout.program.name(i)))
        }
        steps_in_all = [step for steps in self.steps.values() for step in steps]
        self.launches = [step for step in steps_in_all if isinstance(step, KernelLaunch)]
        tuned = kernels.tuned
        self.module = Module(driver, tuned.module, self.launches) if tuned else None
        self._tables = driver.upload(tuned.tables, "the cell's tables") if tuned else 0
        self._cupy = CupySteps(driver) if self.array_steps else None
        for step in steps_in_all:
            if isinstance(step, Transform):
                transforms.plan(step.size, step.batch)
        grids = [self._grid(i) for i in indices]
        self.resources = Resources(grids, layout.sizes, bool(layout.batches))
        kinds = self.resources.kinds(layout.program)
        self.first_alike = [kinds.index(kind) for kind in kinds]

    def _grid(self, index: int) -> Grid | None:
        """The largest claim of the instruction's kernels. cuFFT does not tell of its own."""
        if index in self.array_steps:  # CuPy's kernels are unknown, and run one at a time
            return Grid(self._driver.sms, threads=1024, registers=64, shared_bytes=0)
        if self.module is None:
            return None
        launches = [s for s in self.steps.get((index,), ()) if isinstance(s, KernelLaunch)]
        capability = known_capability(self._driver)
        return max(map(self.module.grid, launches), key=lambda e: e.sms(capability), default=None)

    def bind(self, rows: Rows, slot: int) -> list[BoundStep]:
        """The kernels and transforms of these instructions, for the slot at this address."""
        layout, index = self.layout, rows[0]

        def resolve(address: Address) -> int:
            if isinstance(address, Source):
                start = slot + layout.offsets[layout.program.sources[index][address.index]]
            elif isinstance(address, Result):
                start = slot + layout.offsets[index]
            else:
                start = (
                    slot + layout.scratch[index] if isinstance(address, Scratch) else self._tables
                )
            return start + address.offset

        return [
            self._transform(step, resolve(step.data))
            if isinstance(step, Transform)
            else self._kernel(step, resolve)
            for step in self.steps.get(rows, ())
        ]

    def work_bytes(self, stages: Sequence[Rows]) -> int:
        """The cuFFT work area that these stages need, if they run one after another."""
        steps = (step for rows in stages for step in self.steps.get(rows, ()))
        shapes = [(step.size, step.batch) for step in steps if isinstance(step, Transform)]
        return max((self._transforms.work_bytes_of(*shape) for shape in shapes), default=0)

    def bind_arrays(self, index: int, slot: int) -> Callable[[Lane], None]:
        """An instruction's CuPy steps for the slot at this address. They follow `bind`'s."""
        layout, cupy, steps = self.layout, self._cupy, self.array_steps[index]
        assert cupy is not None
        operands = *layout.program.sources[index], index
        *sources, result = (cupy.view(slot + layout.offsets[i], layout.sizes[i]) for i in operands)
        return lambda lane: cupy.run(steps, sources, result, lane.stream)

    def _transform(self, step: Transform, data: int) -> BoundStep:
        transforms, kind = self._transforms, (step.size, step.batch, step.inverse, data)
        return BoundStep(transforms.action(*kind), lambda lane: transforms.run(*kind, lane))

    def _kernel(self, step: KernelLaunch, resolve: Callable[[Address], int]) -> BoundStep:
        assert self.module is not None
        launch = self.module.bind(step, resolve)
        return BoundStep(
            Action(*launch.shape, launch.arguments.address), lambda lane: launch(lane.stream)
        )
