"""From pilot symbols to weights: PilotFFT and ZF. `mimo` has the signal model."""

from collections.abc import Sequence

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.interface import SUMMED, Fields, Sounded
from megastation.kernels.reference import leak, mimo, ofdm, survey
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.pilots import sounding_users


def estimate(cell: Cell, symbol: int, samples: Array) -> Fields:
    """PilotFFT's result, from one pilot symbol's int16 [antenna][sample][I, Q]."""
    xp, bins = module_of(samples), ofdm.spectrum(cell, samples)
    heard, users = mimo.heard_pilots(cell, bins), len(sounding_users(cell, symbol))
    has_leak, error, dc = False, 0.0, leak.dc_subcarrier(cell)
    if (column := leak.dc_column(cell)).size:
        found = leak.find_leak(heard[:, xp.asarray(column)].T)
        if has_leak := found.is_found:
            heard[:, dc], error = found.repaired, found.error * (dc % cell.group_size < users)
    grouped = mimo.by_group(cell, heard)
    return {
        "channel": grouped[..., :users],
        "spare": grouped[..., survey.spare_places(cell).start :].swapaxes(1, 2),
        "guard": bins[:, xp.asarray(survey.guard_bins(cell))].transpose(1, 2, 0),
        "noises": mimo.antenna_noises(cell, bins),
        "error_share": 1.0,
        "has_leak": float(has_leak),
        "leak_error": error,
    }


def solve(cell: Cell, estimates: Sequence[Array], groups: range, served: Array = None) -> Fields:
    """The weights of these groups, from each pilot symbol's estimate. `served` is by user."""

    def total(name: str) -> Array:
        return sum(each[name] for each in estimates)

    xp, last, own = module_of(total("noises")), estimates[-1], slice(groups.start, groups.stop)
    channel = xp.concatenate([each["channel"] for each in estimates], axis=-1)
    noises, share = total("noises") / len(estimates), float(total("error_share")) / len(estimates)
    found = survey.survey(cell, channel, noises, last["spare"], last["guard"], share == 1)
    whitener = survey.Whitener(cell, found, own)
    users = xp.asarray(np.flatnonzero([1] * cell.users if served is None else served.tolist()))
    white = whitener.channel(channel[own][..., users])
    solved = mimo.beamform(white, found.noise, cell.beamformer, share)
    if (row := leak.dc_subcarrier(cell) // cell.group_size - groups.start) in range(len(groups)):
        solved.variance[row] += total("leak_error") * power(solved.matrix[row]).sum(axis=-1)

    matrix = xp.zeros((len(groups), cell.users, cell.antennas), np.complex64)
    variance = xp.full((len(groups), cell.users), mimo.UNHEARD_VARIANCE, np.float32)
    matrix[:, users], variance[:, users] = solved.matrix, solved.variance
    weights = mimo.Weights(matrix, variance, solved.singular)
    rows = xp.zeros((len(Sounded), cell.users), np.float32)
    rows[:SUMMED] = mimo.error_parts(weights, found.noise, cell.streams * share, cell.groups)
    levels = found.level, found.lag.real, found.lag.imag, found.far_lag
    rows[Sounded.LEVEL : Sounded.SLOPE] = xp.stack(levels) / found.noise
    rows[Sounded.SLOPE] = survey.pilot_slope(cell, found)
    rows[Sounded.NOISE], rows[Sounded.ERROR_SHARE] = found.noise, share
    rows[Sounded.HAS_LEAK] = total("has_leak") > 0
    rows[Sounded.IS_INTERFERED] = found.probes is not None
    rows[Sounded.GROUPS] = cell.groups
    return weights._replace(matrix=whitener.weights(matrix))._asdict() | {"sounding": rows}
