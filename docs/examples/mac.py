"""A MAC with link adaptation and HARQ, for four users who share 24 PRBs in pairs."""

import megastation

CELL = {"standard": "nr", "antennas": 8, "prbs": 24, "most_layers": 2, "direction": "up"}
users = megastation.Transmitter(CELL, channel="tdla30-10", snr=6, impair={"power_spread": 12})
mcs = dict.fromkeys((1, 2, 3, 4), 10.0)  # by RNTI
waiting, delivered = {}, 0  # by RNTI: a payload, its last block, and the attempts so far

with megastation.Baseband(CELL) as baseband:
    for slot in range(200):
        grants, payloads, earlier, attempts = [], [], [], []
        for rnti in mcs:
            grant = {"rnti": rnti, "first_prb": (rnti + slot) % 2 * 12, "prbs": 12}
            payload, block, count = waiting.pop(rnti, (None, None, 0))
            grant |= {"mcs": int(mcs[rnti]), "rv": (0, 2, 3, 1)[count], "new_data": not count}
            grants.append(grant)
            payloads.append(payload if count else users.random_payload(slot, grants=[grant])[0])
            earlier.append(block)
            attempts.append(count + 1)
        iq = users.uplink(payloads, slot=slot, grants=grants)
        blocks = baseband.uplink(iq, slot=slot, grants=grants, earlier=earlier)
        for block, payload, count in zip(blocks, payloads, attempts, strict=True):
            delivered += 8 * len(payload) * block.crc_ok
            if count == 1:  # these steps balance where one first attempt in ten fails
                mcs[block.rnti] = min(max(mcs[block.rnti] + (0.1 if block.crc_ok else -0.9), 0), 28)
            if not block.crc_ok and count < 4:
                waiting[block.rnti] = payload, block, count

print(f"{delivered / 200 / 500:.1f} Mbit/s, at MCS", [int(each) for each in mcs.values()])
