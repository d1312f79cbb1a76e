"""The time that the link takes for a slot, from finding its burst to its last decoded block.

It is the best of many runs of one emulated burst, so other work on the machine counts for little.
`megastation link` reports the mean of a whole run instead.
"""

import time
from contextlib import closing

import numpy as np

from megastation.apps.link.bursts import cut
from megastation.apps.link.decoder import SlotDecoder
from megastation.apps.link.procedure import LinkProcedure
from megastation.apps.link.waveform import LEVEL, Waveform, link_cell
from megastation.settings.run import Settings
from megastation.traffic.radio.emulated import Channel, EmulatedAir

RUNS = 300
THREADS = 2


def measure(size: str) -> None:
    waveform = Waveform(link_cell(size, {}), seed=0)
    cell, slots = waveform.cell, waveform.burst_slots
    air = EmulatedAir(Channel(), waveform.sample_rate, cell.antennas, cell.users, LEVEL, seed=0)
    link = LinkProcedure(waveform, air.station, air.user)
    link.calibrate()
    *_, burst = link.bursts(2 * slots)
    times = []
    with closing(SlotDecoder(cell, Settings(devices="cpu", threads=THREADS))) as decoder:
        decoder.warm_up(burst.iq[0])
        for _ in range(RUNS):
            wall, cpu = time.perf_counter(), time.process_time()
            records = decoder.decode(cut(waveform, burst.capture, slots).iq, paced=False).records
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            assert np.array_equal(records["payload"], waveform.payloads)
            latency = decoder.decode(burst.iq, paced=True).latencies.max()
            times.append((wall / slots, cpu / slots, latency))
        wall, cpu, latency = 1e3 * np.min(times, axis=0)
        print(
            f"{size} on {decoder.pool_name}: {wall:.3f} ms a slot, "
            f"{wall / 1e3 / cell.frame_seconds:.2f} times its length; {cpu:.3f} ms of CPU time; "
            f"a burst's worst latency {latency:.2f} ms"
        )


if __name__ == "__main__":
    measure("1x1")
    measure("2x2")
