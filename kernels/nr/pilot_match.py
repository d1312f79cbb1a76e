"""Whether a slot's samples hold the DM-RS that the cell expects in that slot.

Once the right sequence is divided out, each pilot is nearly the one two further on, whatever the
channel and the cover code. Under a wrong one, the two differ by a random multiple of 90 degrees.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.cell import Grant, NrCell
from megastation.kernels.nr.samples import to_subcarriers
from megastation.kernels.reference.arrays import Array, power

QUICK_ANTENNAS = 2  # tried first, as they suffice at any useful SNR
CLEAR, AUDIBLE = 16.0, 9.0  # thresholds of a score; chance passes s with the probability exp(-s)
SHARE = 0.8  # if the pilots are few, this share of their highest score passes either threshold


class Score(NamedTuple):
    own: float  # how well the pilots match the expected sequence
    most: int  # the highest score that so many pilots can have

    def reaches(self, level: float) -> bool:
        return self.own >= min(level, SHARE * self.most)


def _coherence(terms: Array) -> float:
    return float(abs(terms.sum()) ** 2 / max(power(terms).sum(), 1e-300))


def _turns(cell: NrCell, grants: Sequence[Grant], iq: Array) -> dict[Grant, Array]:
    """Each pilot's product with the conjugate of the one two before, as [DM-RS symbol][pilot].

    Users on the same pilots have one entry, under the first of them.
    """
    pilots = sorted({symbol for grant in grants for symbol in grant.dmrs_symbols})
    rows = [cell.received_symbols.index(symbol) for symbol in pilots]
    grid, turns, done = to_subcarriers(cell, iq[rows]), {}, set()
    for grant in grants:
        if (key := (grant.dmrs.port(grant.ports[0]).group, grant.prb_range)) not in done:
            done.add(key)
            own = grid[[pilots.index(symbol) for symbol in grant.dmrs_symbols]]
            heard = own[..., signals.dmrs_subcarriers(grant, key[0])]
            # Each antenna counts alike, or one that is only loud noise would drown the others.
            heard = heard / np.sqrt(power(heard).mean(axis=(0, 2), keepdims=True) + 1e-30)
            turns[grant] = (heard[..., 2:] * heard[..., :-2].conj()).sum(axis=1, dtype=complex)
    return turns


@lru_cache(maxsize=512)
def _expected(grant: Grant, slot: int) -> Array:
    sent = np.array([signals.dmrs_sequence(grant, slot, s) for s in grant.dmrs_symbols])
    return sent[:, 2:].conj() * sent[:, :-2]


def _scores(turns: dict[Grant, Array], slot: int) -> list[Score]:
    return [Score(_coherence(own * _expected(g, slot)), own.size) for g, own in turns.items()]


def pilot_mismatch(cell: NrCell, iq: Array, slot: int, grants: Sequence[Grant] = ()) -> str | None:
    """What is wrong with the pilots in `iq`, a slot's received symbols; None if nothing is.

    A silent user among others is not an error.

    The grants are by default the cell's own.
    """
    grants = grants or cell.uplink
    quick = _scores(_turns(cell, grants, iq[:, :: -(-cell.antennas // QUICK_ANTENNAS)]), slot)
    if all(score.reaches(CLEAR) for score in quick):
        return None
    turns = _turns(cell, grants, iq)
    scores = _scores(turns, slot)
    # The fourth power takes quarter turns out, so it shows pilots whatever their sequence.
    present = (_coherence(np.exp(4j * np.angle(own)) * abs(own)) for own in turns.values())
    foreign = [
        grants.index(grant)
        for grant, score, level in zip(turns, scores, present, strict=True)
        if level > max(CLEAR, 4 * score.own)
    ]
    if not foreign and any(score.reaches(AUDIBLE) for score in scores):
        return None
    by_slot = [_scores(turns, other) for other in range(cell.carrier.slots)]
    best = max(range(len(by_slot)), key=lambda other: sum(score.own for score in by_slot[other]))
    if best != slot and any(score.reaches(CLEAR) for score in by_slot[best]):
        return f"the DM-RS in the samples is that of slot {best}, not of slot {slot}"
    if foreign:
        return (
            f"the DM-RS in the samples is not user {foreign[0]}'s in slot {slot} or any other; "
            "check its n_id, n_scid and PRBs"
        )
    # A few pilots on a channel that changes between them can score no more than this.
    if any(score.most < 2 * AUDIBLE and score.own > score.most / 3 for score in scores):
        return None
    return f"the samples hold no DM-RS of this cell in slot {slot}, or in any other"
