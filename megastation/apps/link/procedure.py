"""Two radios synchronise in time and frequency, and then the user sends its bursts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from megastation.apps.link.bursts import MARGIN, Burst, burst_samples, cut
from megastation.apps.link.waveform import Waveform
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.beacon import Beacon, find_beacon
from megastation.traffic.radio.interface import Radio

CALIBRATION_PAIRS = 100
DOUBT_SECONDS = 3e-3  # the error, either way, when the host reads and compares the two clocks
TRIES = 3  # for each beacon, since a capture may overflow


class NoBeacon(ValueError):
    pass


@dataclass(frozen=True)
class Calibration:
    """Times are in samples, and offsets in hertz as the listener finds them."""

    station_delay: int | None  # from the station's timestamp to its antenna; None if unheard
    clock_offset: int  # the user's clock at the beacon's arrival, less the station's at its start
    user_advance: int  # how much earlier than that the user must send
    downlink_cfo_hz: float
    uplink_cfo_hz: float
    residual_cfo_hz: float  # on the uplink, once the user has retuned by the downlink's mean


class LinkProcedure:
    def __init__(self, waveform: Waveform, station: Radio, user: Radio) -> None:
        self._waveform, self._station, self._user = waveform, station, user
        cell, self._rate = waveform.cell, waveform.sample_rate
        self._down = waveform.beacon(CALIBRATION_PAIRS, cell.antennas)
        self._up = waveform.beacon(CALIBRATION_PAIRS, cell.users)
        self._hertz = 0.0  # by which the user has retuned
        self._lead = 0  # added to a time of the station's, it gives the user's time to send

    def calibrate(self) -> Calibration:
        station, user, doubt = self._station, self._user, round(DOUBT_SECONDS * self._rate) + MARGIN
        self._retune(-self._hertz)
        own = self._sound(station, self._down, station, 0, MARGIN)
        delay = own.start if own else 0
        guess = user.now() - station.now()
        down = self._heard("user", self._sound(station, self._down, user, guess, doubt))
        clock = guess + down.start - delay
        up = self._heard("base station", self._sound(user, self._up, station, -clock, doubt))
        self._lead = clock - up.start
        self._retune(down.coarse * self._rate)
        rest = self._heard(
            "base station", self._sound(user, self._up, station, -self._lead, MARGIN)
        )
        self._retune(-rest.fine * self._rate)
        hertz = (self._rate * each for each in (down.coarse, up.coarse, rest.fine))
        return Calibration(delay if own else None, clock, up.start, *hertz)

    def bursts(self, slots: int) -> Iterator[Burst]:
        """Send `slots` in bursts. Each one's beacon and pilots correct the user for the next."""
        waveform, samples = self._waveform, None
        for first in range(0, slots, waveform.burst_slots):
            count = min(waveform.burst_slots, slots - first)
            if samples is None or count < waveform.burst_slots:
                samples = waveform.burst(count)
            at = max(self._station.now() + MARGIN, self._user.now() - self._lead)
            self._user.transmit(samples, at + self._lead)
            capture = self._station.receive(burst_samples(waveform, count), at - MARGIN)
            burst = cut(waveform, capture, count)
            yield burst
            if burst.late is None:
                self.calibrate()
            else:
                self._lead -= burst.late
                if drift := burst.drift(waveform.cell.frame_seconds):
                    self._retune(-drift)

    def _retune(self, change: float) -> None:
        self._hertz += change
        self._user.retune(self._hertz)

    def _sound(
        self, sender: Radio, samples: NDArray[np.complex64], listener: Radio, ahead: int, doubt: int
    ) -> Beacon | None:
        """Send a beacon and find it, within `doubt` samples of when it is due.

        The listener's clock is taken to be `ahead` of the sender's. The result's start counts from
        when the beacon was due.
        """
        for _ in range(TRIES):
            at = max(sender.now(), listener.now() - ahead + doubt)
            sender.transmit(samples, at)
            capture = listener.receive(samples.shape[1] + 2 * doubt, at + ahead - doubt)
            if found := find_beacon(ofdm.from_iq(capture.iq), CALIBRATION_PAIRS):
                return found._replace(start=found.start - doubt)
        return None

    @staticmethod
    def _heard(listener: str, found: Beacon | None) -> Beacon:
        if found is None:
            raise NoBeacon(
                f"the {listener} heard no beacon in {TRIES} tries; the signal is too weak, "
                "too late or too far off in frequency"
            )
        return found
