"""What a program costs on a kind of device, as its profile shows it. Times are seconds."""

from collections.abc import Sequence

from megastation.native import Table, table
from megastation.scheduler.batch_choice import BatchChoice, InstructionTimes
from megastation.scheduler.messages import DeviceInfo, Profile, Resources
from megastation.scheduler.program import Program, Span
from megastation.scheduler.records import Cost

MOST_JOINS = 64  # ways of joining strands that are remembered
MOST_SHARERS = 2**20  # more frames than ever share a device, so it stands for never


def _longest(seconds: Sequence[float], spans: Sequence[Span]) -> float:
    return max(sum(seconds[span.start : span.stop]) for span in spans)


class Costs:
    """`sms`, `result_bytes`, `alone` and `crowded` are by instruction.

    `alone` is with nothing else on the device, and `crowded` is what one more adds on a full device
    or link.
    """

    def __init__(
        self, program: Program, info: DeviceInfo, resources: Resources, profile: Profile
    ) -> None:
        self.program, self.result_bytes = program, tuple(resources.result_bytes)
        capability = info.compute_capability
        if capability is None:
            self.sms = (1,) * len(program)
        else:  # a kernel that wants more than the GPU has runs in waves
            claims = resources.grids
            self.sms = tuple(min(e.sms(capability), info.sms) if e else 0 for e in claims)

        kinds = resources.kinds(program)
        alike = {kind: [i for i, other in enumerate(kinds) if other == kind] for kind in set(kinds)}
        self._first_alike = [alike[kind][0] for kind in kinds]
        self.alone = tuple(
            sum(profile.alone[i] for i in alike[kind]) / len(alike[kind]) for kind in kinds
        )
        shares = [sms / info.sms or 1 for sms in self.sms]  # of the device, or else all of a link
        self.crowded = tuple(profile.crowded or map(float.__mul__, self.alone, map(float, shares)))
        self.alone_in_all = sum(self.alone)
        self.longest_chain = _longest(self.alone, program.strands)
        self._joins: dict[float, Table[bool]] = {}

        self._batches: dict[tuple[bool, int], Table[bool]] = {}  # by pace and sharers
        # By pace, the number of sharers from which the launch thread needs batches.
        self._needed_from = dict.fromkeys((False, True), MOST_SHARERS)
        timings = [*map(InstructionTimes, self.alone, self.crowded, shares)]
        for paced in (False, True) if capability and resources.runs_batches else ():
            choice = BatchChoice(program, timings, paced)
            most = choice.most_apart()
            needed = self._needed_from[paced] = MOST_SHARERS if most is None else most + 1
            for sharers in {1, needed} - {MOST_SHARERS}:
                if batches := choice.best(sharers, is_needed=sharers == needed):
                    self.longest_chain = max(self.longest_chain, _longest(self.crowded, batches))
                    self._batches[paced, sharers] = self._continuing(batches)

    def batches(self, paced: bool, sharers: int, has_all_sms: bool) -> Table[bool] | None:
        """A table like `joins`, if batches pay where `sharers` frames share the device; or None.

        On a shared device a batch's late work meets that of other frames. So there, batches are
        used only if the launch thread could not keep up without them.
        """
        if sharers >= (needed := self._needed_from[paced]):
            return self._batches.get((paced, needed))
        return self._batches.get((paced, 1)) if sharers == 1 and has_all_sms else None

    def joins(self, limit: float) -> Table[bool]:
        """By instruction, whether it continues a chain, if chains are to take up to `limit`."""
        if limit not in self._joins:
            if len(self._joins) >= MOST_JOINS:
                self._joins.clear()
            spans = self.program.joined(self.alone, limit)
            self.longest_chain = max(self.longest_chain, _longest(self.alone, spans))
            self._joins[limit] = self._continuing(spans)
        return self._joins[limit]

    def _continuing(self, spans: Sequence[Span]) -> Table[bool]:
        continues = table(bool, len(self.program))
        for index in (i for span in spans for i in range(span.start + 1, span.stop)):
            continues[index] = True
        return continues

    def write(self, rows: Table[Cost], first: int) -> None:
        """Set a device's `Cost` rows from the profile. Their totals so far are kept."""
        to_end = self.program.longest_paths(self.alone)
        for index, like in enumerate(self._first_alike):
            row = rows[first + index]
            row.sms, row.bytes, row.like = self.sms[index], self.result_bytes[index], first + like
            row.alone = row.seconds = self.alone[index]
            row.crowded, row.to_end = self.crowded[index], to_end[index]
            row.window_seconds = row.window_scales = 0.0
