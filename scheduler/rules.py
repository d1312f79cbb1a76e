"""The rules by which an executor launches. A policy chooses one as its `launching`."""

from dataclasses import dataclass

from megastation.scheduler.launch_queue import Queue, QueuedChain
from megastation.scheduler.launching import IDLE_SMS, WAVES_SHARE
from megastation.scheduler.messages import Priority


@dataclass(frozen=True)
class Lroc:
    """The paper's Algorithm 2: least slack, reorder, over-commit and coalesce.

    Each step has a switch. With all four off, instructions launch one by one, in order.
    """

    least_slack: bool = True
    reorder: bool = True
    over_commit: bool = True
    coalesce: bool = True
    urgency: float = 100e-6  # the paper gives no value; this is a few round trips to a GPU

    def round(self, queue: Queue, now: float) -> None:
        """What `launching.launch_by_lroc` does, in Python, for a policy's own `dispatch`.

        What a launch brings into the queue is seen in the next round, which follows at once.
        """
        device, rest = queue.device, []
        sms, full, blocked = device.sms, False, False
        filling = None  # the kernel that this round let fill the GPU
        for chain in queue:
            if self.least_slack and chain.latest_start - now < self.urgency:
                queue.launch(chain, reason="least slack")
                continue
            if not blocked and chain.ready:
                claim = chain.sms[0]
                if claim <= sms * WAVES_SHARE:
                    fits = claim <= device.free_sms
                else:
                    # Parts of one stage, such as ZF, share one claim on the SMs.
                    kernel = chain.ru, chain.frame, chain.symbol, chain.opcode
                    if fits := device.free_sms > 0 or kernel == filling:
                        filling = kernel
                if fits:
                    queue.launch(chain, self._run_within(chain, claim), reason="ready, and it fits")
                    continue
                full, blocked = True, not self.reorder
            rest.append(chain)

        if self.over_commit and full:
            for chain in rest:
                if chain.delayed and chain.ready:
                    count = self._run_within(chain, chain.sms[0])
                    queue.launch(chain, count, priority=Priority.BACKGROUND, reason="over-commit")
                    rest.remove(chain)
                    break

        if self.coalesce:
            for chain in rest:
                reserved = chain.sms_ahead
                if reserved is not None and chain.sms[0] <= reserved:
                    queue.launch(chain, self._run_within(chain, reserved), reason="coalesced")

    def _run_within(self, chain: QueuedChain, reserved: int) -> int:
        """How many of a chain's instructions can go on one reservation.

        A launch holds its largest claim until it ends. So it stops where the claim falls steeply,
        and the rest is coalesced behind it in the next round.
        """
        if not self.coalesce:
            return 1
        claims, peak = chain.sms, 0
        for i, claim in enumerate(claims):
            if claim > reserved or 0 < claim < peak - IDLE_SMS:
                return i
            peak = max(peak, claim)
        return len(claims)


@dataclass(frozen=True)
class AtOnce:
    """Launch every chain as early as it may, and leave their order to the device."""

    # Use idle streams only, with the frame that is due first, and work near its end, as urgent.
    prioritised: bool = False
    one_stream: bool = False  # a frame's instructions run one after another
    stalls: bool = False  # a chain that waits for another device holds up all that come after it

    def round(self, queue: Queue, now: float) -> None:
        queue._check_paused()
        if len(queue):
            rule = queue._scoreboard.shared.rule
            rule.prioritised, rule.one_stream = self.prioritised, self.one_stream
            rule.stalls = self.stalls
            queue._launch_at_once(queue._executor, now)
