"""Compiled: what a frame's home would cost it and the frames that are expected after it.

RUs send at a fixed pace, so their next frames are known in advance. A frame's cost is the fourth
power of its latency, so that the slowest frames, which make the tail, count the most.
"""

from math import inf

from megastation.native import Record, Table, record
from megastation.scheduler.policies.forecast import NOISE, OUTBOUND
from megastation.scheduler.policies.schedule import (
    RESOURCES,
    Schedule,
    begin_trial,
    latency_on,
    occupy,
)

MOST_EXPECTED = 12
OVERDUE = 0.02  # of a frame time, after which a frame is no longer expected
TOGETHER = 1e-6  # seconds between starts
DOUBT = 0.5  # a frame that is one frame time away counts 1 / (1 + this)
SAFE_SHARE, RISK_WEIGHT = 0.95, 4.0  # latency beyond that share of the time allowed counts more
NEAR_ENOUGH = 0.08  # of the slowest frame's cost, which is 2% of its latency


@record
class SeenRu(Record):
    """An RU, as its last frame showed it."""

    next_at: float
    frame_seconds: float  # 0 until then
    allowed: float
    least: float  # its latency alone on the device that suits it best


@record
class Expected(Record):
    ru: int
    start: float
    weight: float


@record
class Outlook(Record):
    senders: Table[SeenRu]
    ru_count: int
    schedules: Table[Schedule]
    device_count: int
    expected: Table[Expected]  # in order of their starts, and one spare row
    expected_count: int
    margin: float  # by which a cost may differ from the last `cost_of`, and be as good


def expect(outlook: Outlook, now: float) -> float:
    """List the next frames of the RUs that are sending. Return the least that they can cost."""
    outlook.expected_count, least = 0, 0.0
    for ru in range(outlook.ru_count):
        sender = outlook.senders[ru]
        if sender.frame_seconds and sender.next_at >= now - OVERDUE * sender.frame_seconds:
            insert(outlook, ru)
    for position in range(outlook.expected_count):
        each = outlook.expected[position]
        sender = outlook.senders[each.ru]
        each.start = sender.next_at
        each.weight = 1 / (1 + DOUBT * (each.start - now) / sender.frame_seconds)
        least += each.weight * fourth_power(sender.least)
    return least


def insert(outlook: Outlook, ru: int) -> None:
    position, senders, expected = outlook.expected_count, outlook.senders, outlook.expected
    while position and comes_later(senders[expected[position - 1].ru], senders[ru]):
        expected[position].ru, position = expected[position - 1].ru, position - 1
    expected[position].ru = ru
    outlook.expected_count = min(outlook.expected_count + 1, MOST_EXPECTED)


def comes_later(sender: SeenRu, other: SeenRu) -> bool:
    """Frames that come together are offered in order of their deadlines."""
    if -TOGETHER < sender.next_at - other.next_at < TOGETHER:
        return sender.allowed > other.allowed
    return sender.next_at > other.next_at


def cost_of(outlook: Outlook, ru: int, home: int, start: float, forecast: float) -> float:
    """The cost of this frame at that home, and of the expected ones, each where it ends first."""
    for device in range(outlook.device_count):
        begin_trial(outlook.schedules[device])
    own = outlook.schedules[home]
    latency, total, worst = max(forecast, latency_on(own, ru, start)), 0.0, 0.0
    occupy(own, own.tried, ru, start, 1.0)
    for position in range(outlook.expected_count):
        each, best, least = outlook.expected[position], 0, inf
        for device in range(outlook.device_count):
            there = latency_on(outlook.schedules[device], each.ru, each.start)
            if outlook.schedules[device].alone[each.ru] and there < least:
                best, least = device, there
        if least < inf:
            schedule = outlook.schedules[best]
            occupy(schedule, schedule.tried, each.ru, each.start, 1.0)
            if best == home and overtakes(outlook, own, each, ru, start):
                latency = max(latency, own.tried[OUTBOUND].end - start)
            cost = frame_cost(outlook, schedule, each.ru, least)
            total, worst = total + cost * each.weight, max(worst, cost)
    cost = frame_cost(outlook, own, ru, latency + max(own.overruns[ru] - NOISE * latency, 0.0))
    outlook.margin = NEAR_ENOUGH * max(worst, cost)
    return total + cost


def overtakes(outlook: Outlook, schedule: Schedule, each: Expected, ru: int, start: float) -> bool:
    """Whether an expected frame's Stores go before the last of this one's, which has more slack."""
    end, use = start + schedule.alone[ru], schedule.uses[each.ru * RESOURCES + OUTBOUND]
    slack = outlook.senders[ru].allowed - schedule.alone[ru]
    latest = each.start + outlook.senders[each.ru].allowed - schedule.alone[each.ru]
    return each.start + use.lead < end and latest < start + slack


def frame_cost(outlook: Outlook, schedule: Schedule, ru: int, latency: float) -> float:
    risk = latency + schedule.overruns[ru] - SAFE_SHARE * outlook.senders[ru].allowed
    return fourth_power(latency + RISK_WEIGHT * max(risk, 0.0))


def fourth_power(value: float) -> float:
    return value * value * value * value
