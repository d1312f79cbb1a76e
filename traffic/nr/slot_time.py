"""A slot's place on the air."""

from typing import NamedTuple


class SlotTime(NamedTuple):
    number: int  # slots since frame 0; it keeps rising where frames wrap round or begin anew
    frame: int  # as the packets say: the SFN modulo 256
    slot: int  # within that frame
