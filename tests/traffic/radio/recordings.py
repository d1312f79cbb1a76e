import json
from contextlib import closing

import numpy as np

from megastation.traffic.radio.iq_files import IqWriter


def write_iq(path, samples, sample_rate, frequency=None, datatype=None):
    """A whole recording of [sample] or [channel][sample]."""
    channels = len(np.atleast_2d(samples))
    with closing(IqWriter(path, sample_rate, frequency, datatype, channels)) as writer:
        writer.write(samples)


def write_with_gaps(path, samples, sample_rate, *kept):
    """A SigMF recording of only the `kept` ranges of [channel][sample]."""
    write_iq(path, np.hstack([samples[:, each] for each in kept]), sample_rate)
    starts = np.cumsum([0, *map(len, kept)]).tolist()
    captures = [
        {"core:sample_start": start, "core:global_index": 77 + each.start}
        for start, each in zip(starts, kept, strict=False)
    ]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"captures": captures}))
