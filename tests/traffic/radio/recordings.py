from contextlib import closing

import numpy as np

from megastation.traffic.radio.iq_files import IqWriter


def write_iq(path, samples, sample_rate, frequency=None, datatype=None):
    """A whole recording of [sample] or [channel][sample]."""
    channels = len(np.atleast_2d(samples))
    with closing(IqWriter(path, sample_rate, frequency, datatype, channels)) as writer:
        writer.write(samples)
