"""The control channel in a slot's grid, TS 38.211 clauses 7.3.2 and 7.4.1.3."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from megastation.kernels.nr.control import dci
from megastation.kernels.nr.modulation import demap, modulate
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.sequences import gold, gold_points
from megastation.kernels.reference.arrays import Array, module_of, power

LEVELS = (1, 2, 4, 8, 16)
_BUNDLE = 6  # REGs, each one PRB of one symbol; so a bundle is also a CCE
_CCE_BITS = 108
_PILOTS = np.array([1, 5, 9])
_DATA = np.setdiff1d(np.arange(12), _PILOTS)
# TS 38.213 Tables 13-1 and 13-4, by numerology: PRBs, symbols, and PRBs below the SSB
_CORESET0 = {
    0: [(24, s, o) for s in (2, 3) for o in (0, 2, 4)]
    + [(48, s, o) for s in (1, 2, 3) for o in (12, 16)]
    + [(96, s, 38) for s in (1, 2, 3)],
    1: [(24, s, o) for s in (2, 3) for o in range(5)]
    + [(48, s, o) for s in (1, 2) for o in (12, 14, 16)],
}


@dataclass(frozen=True)
class Coreset:
    """At the start of a slot, and interleaved as CORESET 0 is. Its DM-RS counts from its start."""

    cell_id: int
    first_prb: int
    prbs: int
    symbols: int = 1

    def __post_init__(self) -> None:
        if self.prbs % _BUNDLE or self.cces % 2 or self.cces <= 0 or self.first_prb < 0:
            raise ValueError(
                f"a CORESET of {self.prbs} PRB from PRB {self.first_prb} in {self.symbols} "
                "symbol(s) cannot be interleaved; it needs an even number of whole CCEs"
            )

    @property
    def cces(self) -> int:
        return self.prbs * self.symbols // _BUNDLE


def coreset0(cell_id: int, numerology: int, index: int) -> tuple[Coreset, int]:
    """CORESET 0, placed at PRB 0, and the PRB in which the SSB then starts.

    This is for FR1, where both have the same subcarrier spacing.
    """
    if index >= len(_CORESET0.get(numerology, ())):
        raise ValueError(f"there is no CORESET 0 number {index} at {15 << numerology} kHz")
    prbs, symbols, below = _CORESET0[numerology][index]
    return Coreset(cell_id, 0, prbs, symbols), below


@cache
def _regs(coreset: Coreset) -> tuple[Array, Array]:
    """Each REG's symbol and its PRB in the CORESET, as [CCE][REG]."""
    column, row = np.divmod(np.arange(coreset.cces), 2)
    bundles = (row * (coreset.cces // 2) + column + coreset.cell_id) % coreset.cces
    prb, symbol = np.divmod(_BUNDLE * bundles[:, None] + np.arange(_BUNDLE), coreset.symbols)
    return symbol, prb


@lru_cache(maxsize=256)
def _pilots(coreset: Coreset, slot: int) -> Array:
    """The PDCCH's DM-RS, as [CCE][REG][pilot]."""
    twice = 2 * coreset.cell_id
    seeds = ((SYMBOLS * slot + s + 1 << 17) * (twice + 1) + twice for s in range(coreset.symbols))
    points = np.stack([gold_points(seed % 2**31, 3 * coreset.prbs) for seed in seeds])
    return points.reshape(coreset.symbols, -1, 3)[_regs(coreset)]


@lru_cache(maxsize=16)
def _scrambler(cell_id: int, level: int) -> Array:
    return gold(cell_id, level * _CCE_BITS)


def _places(coreset: Coreset, within: Array) -> tuple[Array, Array]:
    """The grid's indices for some subcarriers of each REG, as [CCE][REG][subcarrier]."""
    symbol, prb = _regs(coreset)
    return symbol[..., None], 12 * (coreset.first_prb + prb[..., None]) + within


@cache
def _candidates(coreset: Coreset, level: int) -> Array:
    """The REGs of each candidate, in the order that data fills them: [candidate][REG]."""
    symbol, prb = _regs(coreset)
    order = (symbol * coreset.prbs + prb)[: coreset.cces // level * level]
    order = order.reshape(-1, level * _BUNDLE)
    return order.argsort(axis=1) + level * _BUNDLE * np.arange(len(order))[:, None]


def pdcch_grid(
    payload: Array,
    rnti: int,
    coreset: Coreset,
    level: int,
    slot: int,
    subcarriers: int,
    cce: int = 0,
) -> Array:
    """One DCI in `level` CCEs from `cce` on, as [CORESET symbol][subcarrier]."""
    if level not in LEVELS or cce % level or cce + level > coreset.cces:
        raise ValueError(f"{level} CCEs from CCE {cce} are no candidate among {coreset.cces}")
    xp, regs = module_of(payload), _candidates(coreset, level)[cce // level]
    mask = xp.asarray(_scrambler(coreset.cell_id, level))
    data = modulate(dci.encode(payload, rnti, level * _CCE_BITS) ^ mask, 2).reshape(len(regs), -1)
    pilots = xp.asarray(_pilots(coreset, slot).reshape(-1, 3)[regs])
    grid = xp.zeros((coreset.symbols, subcarriers), np.complex64)
    for within, values in ((_DATA, data), (_PILOTS, pilots)):
        places = (xp.asarray(a.reshape(-1, a.shape[-1])[regs]) for a in _places(coreset, within))
        grid[tuple(places)] = values
    return grid


def _soft_bits(grid: Array, coreset: Coreset, slot: int) -> tuple[Array, Array]:
    """LLRs as [REG][bit], and the share of each CCE's pilot power that its channel explains."""
    xp = module_of(grid)
    heard, data = (grid[tuple(map(xp.asarray, _places(coreset, at)))] for at in (_PILOTS, _DATA))
    raw = heard * xp.asarray(_pilots(coreset, slot)).conj()
    per_prb = raw.reshape(coreset.cces, -1, 3 * coreset.symbols).mean(axis=-1)
    channel = xp.repeat(per_prb, coreset.symbols, axis=1)[..., None]
    shares = power(channel).mean(axis=(1, 2)) / (power(raw).mean(axis=(1, 2)) + 1e-30)
    return demap(data * channel.conj(), 1, 2).reshape(-1, 2 * len(_DATA)), shares


def _least_fit(coreset: Coreset, level: int) -> float:
    """The share of pilot power that a candidate's channel must explain, for it to be decoded.

    Noise alone explains 1 / (pilots in a PRB), and this is one standard deviation more.
    """
    pilots, prbs = len(_PILOTS) * coreset.symbols, level * _BUNDLE / coreset.symbols
    return float(1 + prbs**-0.5) / pilots


def find_dci(
    grid: Array, coreset: Coreset, slot: int, rnti: int, size: int, levels: tuple[int, ...] = LEVELS
) -> tuple[Array, int, int] | None:
    """Blind decoding in [symbol][subcarrier]: the payload, its level and its first CCE."""
    xp, (llr, shares) = module_of(grid), _soft_bits(grid, coreset, slot)
    tries = []
    for level in (level for level in levels if level <= coreset.cces):
        fits = shares[: coreset.cces // level * level].reshape(-1, level).mean(axis=1)
        # The best-fitting pilots first, and the longest among equals: a part may decode as well.
        likely = xp.flatnonzero(fits > _least_fit(coreset, level))
        if len(likely):
            tries.append((round(float(fits.max()), 1), level, likely, fits[likely]))
    for _, level, likely, fits in sorted(tries, key=lambda each: each[:2], reverse=True):
        regs = xp.asarray(_candidates(coreset, level))[likely]
        signs = 1 - 2 * xp.asarray(_scrambler(coreset.cell_id, level)).astype(np.float32)
        payloads, found = dci.decode(llr[regs].reshape(len(regs), -1) * signs, size, rnti)
        if found.any():
            best = int(xp.where(found, fits, -1).argmax())
            return payloads[best], level, int(likely[best]) * level
    return None
