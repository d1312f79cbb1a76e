"""The frame schedule: a letter for each symbol."""

from megastation.traffic.agora.keys import MOST_SYMBOLS, Settings

LETTERS = {"up": "U", "down": "D", "both": "UD"}


def antenna_count(settings: Settings) -> int:
    return int(settings["bs_radio_num"]) * len(settings["channel"])


def user_count(settings: Settings) -> int:
    return int(settings["ue_radio_num"]) * len(settings["ue_channel"] or settings["channel"])


def group_size(settings: Settings) -> int:
    return int(settings["pilot_sc_group_size"]) if settings["freq_orthogonal_pilot"] else 1


def pilots_needed(settings: Settings) -> int:
    return -(-user_count(settings) // group_size(settings))


def pilot_count(settings: Settings) -> int:
    return pilots_needed(settings) if settings["pilot_num"] is None else int(settings["pilot_num"])


def from_counts(settings: Settings) -> str:
    """The schedule that Agora builds where there is no `frame_schedule`."""
    total, beacon = settings["symbol_num_perframe"], settings["beacon_position"]
    pilots = pilot_count(settings)
    blocks = sorted(
        (settings[f"{side}_data_symbol_start"], settings[f"{side}_symbol_num_perframe"], letter)
        for side, letter in (("ul", "U"), ("dl", "D"))
        if settings[f"{side}_symbol_num_perframe"]
    )
    if (data := sum(count for _, count, _ in blocks)) + pilots > total:
        raise ValueError(
            f"{pilots} pilot and {data} data symbols exceed symbol_num_perframe, {total} "
            "(ul_symbol_num_perframe and dl_symbol_num_perframe are 30 unless set)"
        )
    if len(blocks) == 2 and blocks[0][0] + blocks[0][1] > blocks[1][0]:
        spans = " and ".join(f"{letter} at {at} to {at + n - 1}" for at, n, letter in blocks)
        raise ValueError(f"{spans} overlap; move ul_data_symbol_start or dl_data_symbol_start")
    schedule: str = "G" * (beacon == 0) + "P" * pilots
    for start, count, letter in blocks:
        if start:
            schedule = schedule.ljust(start, "G") + letter * count
    schedule = schedule.ljust(total, "G")
    if beacon is None or beacon >= len(schedule):
        return schedule
    if schedule[beacon] != "G":
        raise ValueError(f"beacon_position is {beacon}, a {schedule[beacon]} symbol; use 0")
    return f"{schedule[:beacon]}B{schedule[beacon + 1 :]}"


def check(schedule: str, settings: Settings) -> None:
    if len(schedule) > MOST_SYMBOLS:
        raise ValueError(f"the frame has {len(schedule)} symbols; the limit is {MOST_SYMBOLS}")
    if "," in schedule:
        raise ValueError(
            f"frame_schedule {schedule} lists 5G slot formats, which are not supported: "
            "write a letter for each symbol, and give sample_rate"
        )
    if strange := set(schedule) - set("PUDGBCLS"):
        raise ValueError(
            f"frame_schedule holds {min(strange)!r}; its letters are P, U, D, G, B, C, L and S"
        )
    if schedule.count("B") > 1 or "B" in schedule[2:]:
        raise ValueError(f"frame_schedule {schedule} may have one beacon B, at index 0 or 1")
    users, pilots, needed = user_count(settings), schedule.count("P"), pilots_needed(settings)
    if not settings["freq_orthogonal_pilot"] and pilots != users:
        raise ValueError(
            f"the schedule has {pilots} pilot symbol(s) for {users} users, but time-orthogonal "
            "pilots need one per user: change either, or set freq_orthogonal_pilot"
        )
    if pilots < needed:
        raise ValueError(
            f"the schedule has {pilots} pilot symbol(s), but {users} users with a "
            f"pilot_sc_group_size of {group_size(settings)} need {needed}"
        )


def select(schedule: str, settings: Settings, direction: str | None, notes: list[str]) -> str:
    """The schedule with G in place of directions that are not asked for or have no data."""
    if "S" in schedule:
        notes.append("control symbols (S) are not sent, and are treated as guards")
        schedule = schedule.replace("S", "G")
    for name, side, letter in (("uplink", "ul", "U"), ("downlink", "dl", "D")):
        key, count = f"client_{side}_pilot_syms", schedule.count(letter)
        wanted = direction is None or letter in LETTERS[direction]
        if wanted and 0 < count <= settings[key]:
            cause = f"{key} is {settings[key]}, so the {count} {letter} symbol(s) carry no data"
            if direction or count < settings[key] or not {"U", "D"} <= set(schedule):
                raise ValueError(f"{cause}; it must be below {count}")
            notes.append(f"{cause} and are treated as guards")
            wanted = False
        if wanted and direction and not count:
            raise ValueError(
                f"direction {direction} needs {name} symbols, and the schedule {schedule} has "
                f"no {letter}: leave the direction out or change frame_schedule"
            )
        if not wanted:
            schedule = schedule.replace(letter, "G")
    if not set(schedule) & set("UD"):
        raise ValueError(f"the schedule {schedule} has no data symbol; it needs a U or a D")
    return schedule
