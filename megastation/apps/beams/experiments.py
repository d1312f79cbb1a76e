"""What `megastation beams` runs: searches in many channels, and data in one."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from megastation.apps.beams.air import MobileChannel
from megastation.apps.beams.arrays import BEAMS, CHANNELS, Rays
from megastation.apps.beams.data import CODED_BITS, data_pipeline
from megastation.apps.beams.mobile import Mobile
from megastation.apps.beams.synchronisation import LARGEST_OFFSET, synchronisation_pipeline
from megastation.apps.beams.waveform import BLOCKS, FRAME_BITS, FRAMES, LINK, SLICES, frame_samples
from megastation.apps.common.engine import Engine
from megastation.kernels.checks import check_choice, check_count
from megastation.traffic.air import noise_power

FORMAT = 1
CLOSE_DB = 1.0


@dataclass(frozen=True)
class Scene:
    """Each field is the flag of the same name."""

    channel: str = "los"
    snr: float = 20.0
    cfo: float = 100e3
    turn: float = 3.0
    searches: int = 40
    rounds: int = 3
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("channel", self.channel, CHANNELS)
        for name in ("searches", "rounds", "seed"):
            check_count(name, getattr(self, name), 0)
        noise_power(self.snr)
        if not abs(self.cfo) < LARGEST_OFFSET:
            raise ValueError(
                f"cfo is {self.cfo:,.0f} Hz; the SCH measures less than {LARGEST_OFFSET:,.0f} Hz"
            )
        if not abs(self.turn) <= 180:
            raise ValueError(f"turn is {self.turn:g}; it must be from -180 to 180 degrees")


class BeamReceiver:
    """The mobile's two programs. One frame is in flight, so that its steps' times are their own."""

    def __init__(
        self,
        devices: str,
        threads: int | None,
        policy: str,
        kernels: str,
        on_step: Callable[[], None],
    ) -> None:
        check_choice("kernels", kernels, ("tuned", "reference"))
        self._on_step, self._stack = on_step, ExitStack()
        self._pool: dict[str, Any] = {
            "devices": devices,
            "threads": threads,
            "policy": policy,
            "slots": 1,
        }
        self._sync = self._stack.enter_context(Engine(synchronisation_pipeline(), **self._pool))
        self._is_tuned = kernels == "tuned"

    def report(self, scene: Scene) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "emulated": True,
            "channel": scene.channel,
            "snr_db": scene.snr if math.isfinite(scene.snr) else None,
            "seed": scene.seed,
            "search": self.search(scene) if scene.searches else None,
            "data": self.carry(scene) if scene.rounds else None,
            "pool": self.pool_name,
        }

    @property
    def pool_name(self) -> str:
        return self._sync.pool_name

    def _join(self, scene: Scene, number: int) -> tuple[MobileChannel, Mobile]:
        rng = np.random.default_rng([scene.seed, number])
        air = MobileChannel(Rays.draw(scene.channel, rng), scene.snr, scene.cfo, rng)
        mobile = Mobile(self._sync, air)
        mobile.settle()
        return air, mobile

    def search(self, scene: Scene) -> dict[str, Any]:
        """Search once in each of many channels. A search that finds no SCH counts as a miss."""
        losses, tried, subframes = [], 0, 0
        for number in range(scene.searches):
            air, mobile = self._join(scene, number)
            mobile.search()
            losses += [air.paths.loss_db(mobile.pair)] if mobile.pair else []
            tried, subframes = max(tried, mobile.pairs_tried), max(subframes, mobile.subframes)
            self._on_step()
        return {
            "channels": scene.searches,
            "unheard": scene.searches - len(losses),
            "beams": BEAMS,
            "symbols": tried,
            "symbols_with_repeats": subframes * (SLICES + 1),
            "exhaustive_symbols": BEAMS**2,
            "best_pair": sum(loss == 0 for loss in losses) / scene.searches,
            "within_1_db": sum(loss <= CLOSE_DB for loss in losses) / scene.searches,
            "mean_loss_db": float(np.mean(losses)) if losses else None,
            "worst_loss_db": max(losses, default=None),
        }

    def carry(self, scene: Scene) -> dict[str, Any]:
        """In each round the mobile searches, receives a subframe of data, and rotates."""
        air, mobile = self._join(scene, 0)
        shape = (FRAMES, BLOCKS, LINK.payload_bytes)
        payloads = np.random.default_rng(scene.seed).integers(0, 256, shape, np.uint8)
        sent = np.concatenate([frame_samples(payload) for payload in payloads], axis=1)
        rounds, frames, bit_errors, block_errors, iterations = [], 0, 0, 0, 0
        with Engine(data_pipeline(self._is_tuned), **self._pool) as engine:
            for _ in range(scene.rounds):
                moved, pair = mobile.search(), mobile.pair
                inputs = mobile.listen(sent) if pair else []
                for payload, output in zip(payloads, engine.stream(inputs), strict=False):
                    wrong = np.bitwise_count(output["blocks"]["payload"] ^ payload).sum(axis=1)
                    bit_errors += int(wrong.sum())
                    block_errors += int(np.count_nonzero(wrong))
                    iterations += int(output["blocks"]["iterations"].sum())
                frames += len(inputs)
                loss = pair and air.paths.loss_db(pair)
                rounds.append(
                    {
                        "pair": pair and pair._asdict(),
                        "moved": moved,
                        "loss_db": loss,
                        "frames": len(inputs),
                    }
                )
                air.paths = air.paths.turned(math.radians(scene.turn))
                self._on_step()
            stages = {name: s for name, s in engine.stage_seconds().items() if s} if frames else {}
        blocks, bits = frames * BLOCKS, frames * payloads[0].size * 8

        def rate(bits: int, seconds: float | None) -> float | None:
            return bits / seconds / 1e9 if seconds else None

        return {
            "rounds": rounds,
            "cfo_hz": mobile.cfo_hz,
            "frames_lost": scene.rounds * FRAMES - frames,
            "bits": bits,
            "bit_errors": bit_errors,
            "ber": bit_errors / bits if frames else None,
            "blocks": blocks,
            "block_errors": block_errors,
            "bler": block_errors / blocks if frames else None,
            "mean_iterations": iterations / blocks if frames else None,
            "stage_ms": {name: 1e3 * seconds for name, seconds in stages.items()},
            "detector_gbit_per_s": rate(FRAME_BITS, stages.get("Detect")),
            "decoder_gbit_per_s": rate(CODED_BITS, stages.get("Decode")),
            "receiver_gbit_per_s": rate(CODED_BITS, sum(stages.values())),
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
