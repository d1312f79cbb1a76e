"""From samples to spectra, channel estimates and weights: UpFFT, PilotFFT and ZF."""

import numpy as np

from megastation.kernels.cuda.layouts import Layout
from megastation.kernels.cuda.module import constants, pointer_list, structure
from megastation.kernels.cuda.plan import (
    COPY_THREADS,
    InstructionSteps,
    LeastWork,
    Plan,
    copy_launch,
    launch,
)
from megastation.kernels.cuda.steps import Address, InTables, Result, Scratch, Source, Step
from megastation.kernels.cuda.tiles import WARP, Tile
from megastation.kernels.interface import part_groups, round_up
from megastation.kernels.reference import leak, survey
from megastation.kernels.reference.pilots import sounding_users


class Sounding:
    def __init__(self, plan: Plan) -> None:
        self._plan, cell = plan, plan.cell
        antennas, users = cell.antennas, cell.users
        groups = len(part_groups(cell, plan.zf_parts, 0))
        self._gram = Tile.plan(groups // 2, users, users, antennas)  # half of the tiles are idle
        self._weigh = Tile.plan(groups, antennas, users, users)
        self._side = 8 if users <= 16 else 16 if users <= 128 else 32  # of the inverting CTA
        padded = round_up(users, self._side)
        self._system = Layout(
            matrix=(np.complex64, padded, padded),
            unbias=(np.float32, users),
            twice_whitened=(np.complex64, antennas, users),
            probes=(np.complex64, survey.PROBES, antennas),
            is_served=(np.bool_, users),
            is_whitened=(np.bool_,),
            noise=(np.float32,),
            estimates=(np.float32,),
            leak_error=(np.float32,),
        ).in_arrays()
        self._probe_sets = len(survey.guard_bins(cell)) + len(survey.surveyed_groups(cell))
        self._findings = Layout(
            scales=(np.float32, antennas),
            level=(np.float32, users),
            lag=(np.complex64, users),
            far_lag=(np.float32, users),
            energies=(np.complex64, self._probe_sets),
            noise=(np.float32,),
            is_scaled=(np.bool_,),
        ).in_arrays()
        self._dc_side = leak.dc_column(cell).size // 2
        self.files = ("unpack.cu", "estimate.cu", *["leak.cu"] * bool(self._dc_side))
        self.files += ("survey.cu", "whiten.cu", "gram.cu", "invert.cu", "weigh.cu")
        self._window_bytes = antennas * cell.fft_size * cell.iq_bits // 4
        self.sizes = {"GroupSystem": self._system.size, "Received": plan.layouts.received_bytes}
        self.sizes["Findings"] = self._findings.size

    def definitions(self) -> list[str]:
        cell = self._plan.cell
        values: dict[str, bool | int | float] = {
            "WINDOW_START": cell.receive_offset + cell.cyclic_prefix,
            "INVERT_SIDE": self._side,
            "IS_MMSE": cell.beamformer == "MMSE",
            "IS_MRC": cell.beamformer == "MRC",
            "STREAMS": cell.streams,
            "ARRAY_SIZE": cell.array_size,
            "DC_SIDE": self._dc_side,
            "LEAK_THRESHOLD": leak.leak_threshold(cell.antennas),
            "FAINT": leak.FAINT,
            "LOUD_THRESHOLD": survey.loud_threshold(cell),
            "RESIDUAL_SPAN": survey.residual_span(cell),
            "RESIDUAL_STRIDE": survey.RESIDUAL_STRIDE,
            "SURVEYED_GROUPS": len(survey.surveyed_groups(cell)),
            "SIGMAS": survey.SIGMAS,
            "TURN_SIGMAS": survey.TURN_SIGMAS,
            "LEAST_COHERENCE": survey.LEAST_COHERENCE,
        }
        tests = {"GuardTest": survey.guard_test(cell), "BandTest": survey.band_test(cell)}
        return [
            *constants(values),
            *(
                structure(n, {k.upper(): v for k, v in t._asdict().items()})
                for n, t in tests.items()
            ),
            *pointer_list("ESTIMATE", "Estimate", len(cell.pilot_symbols)),
            self._gram.declare("GramTile"),
            self._weigh.declare("WeighTile"),
        ]

    def instruction(
        self, opcode: str, symbol: int, part: int, count: int
    ) -> InstructionSteps | None:
        plan = self._plan
        if opcode == "UpFFT":
            moved = self._window_bytes + plan.grid_bytes
            return InstructionSteps(
                self._transform(Result(), count), plan.layouts.spectrum_bytes, moved
            )
        if opcode == "PilotFFT":
            return self._pilot_fft(symbol, count)
        is_zf = opcode == "ZF" and 0 <= part <= plan.zf_parts - count
        return self._zf(part, count) if is_zf else None

    def _transform(self, spectrum: Address, symbols: int) -> list[tuple[Step, LeastWork]]:
        plan, cell, arguments = self._plan, self._plan.cell, (Source(0), spectrum)
        shape = cell.antennas, cell.fft_size
        unpack = copy_launch("unpack_samples", *shape, *arguments, symbols=symbols)
        work = LeastWork(0, self._window_bytes + plan.layouts.spectrum_bytes)
        return [(unpack, work), *plan.transforms(False, spectrum, symbols)]

    def _pilot_fft(self, symbol: int, symbols: int) -> InstructionSteps:
        plan, cell, layouts = self._plan, self._plan.cell, self._plan.layouts
        arguments = Scratch(), plan.common_pilot, plan.guard_bins, Result()
        estimate = launch("estimate_channel", [cell.antennas, symbols], COPY_THREADS, *arguments)
        heard = cell.antennas * cell.groups * layouts.sounded
        quiet = cell.antennas * (cell.fft_size - cell.subcarriers)
        work = LeastWork(6 * heard + 4 * quiet, 16 * heard + 8 * quiet)
        steps = [*self._transform(Scratch(), symbols), (estimate, work)]
        if self._dc_side:
            # Only the last pilot symbol has places that no user sounds.
            first = sounding_users(cell, symbol).start if cell.users % cell.group_size else 0
            own = Scratch(), plan.common_pilot, Result(), first
            column = cell.antennas * (2 * self._dc_side + 1)
            mend = launch("mend_leak", [symbols], COPY_THREADS, *own)
            steps.append((mend, LeastWork(30 * column, 8 * column)))
        return InstructionSteps(
            steps,
            layouts.estimate.size,
            self._window_bytes + 8 * heard,
            layouts.spectrum_bytes,
        )

    def _zf(self, part: int, parts: int) -> InstructionSteps:
        plan, cell = self._plan, self._plan.cell
        groups = part_groups(cell, plan.zf_parts, part)
        count, first = len(groups), groups.start
        launched = part_groups(cell, plan.zf_parts, part + parts - 1).stop - first
        estimates = [Source(pilot) for pilot in range(len(cell.pilot_symbols))]
        found, systems, probing = Scratch(), Scratch(self._findings.size), survey.PROBES * WARP
        served, own = Source(len(estimates)) if cell.spatial_streams else InTables(), Result()
        users = launch("survey_users", [cell.users], COPY_THREADS, found, plan.inside, *estimates)
        probes = launch("survey_probes", [self._probe_sets], probing, found, *estimates)
        arguments = found, systems, own, first, served, *estimates
        whiten = launch("whiten_channel", [launched], probing, *arguments)
        gram = self._gram.launch("form_gram", launched, systems, own, first, *estimates)
        invert = launch("invert_gram", [launched], self._side**2, systems, own)
        weigh = self._weigh.launch("form_weights", launched, systems, own, first, *estimates)
        tall, square = (8 * count * rows * cell.users for rows in (cell.antennas, cell.users))
        solved, probed = count * (cell.beamformer != "MRC"), self._probe_sets * probing
        steps = [
            (users, LeastWork(20 * tall // 8, tall)),
            (probes, LeastWork(2 * probed * cell.antennas, probed * cell.antennas // 4)),
            (
                whiten,
                LeastWork(0, count * self._findings.size),
            ),  # in a frame that needs no whitening
            (gram, LeastWork(count * self._gram.flops // 2, tall + square // 2)),
            (invert, LeastWork(solved * 4 * cell.users**3, square // 2 + square)),
            (weigh, LeastWork(solved * self._weigh.flops, 2 * tall + square)),
        ]
        scratch = self._findings.size + count * self._system.size
        return InstructionSteps(steps, count * plan.layouts.weights.size, 2 * tall, scratch)
