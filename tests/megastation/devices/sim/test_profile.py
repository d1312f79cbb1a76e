import json

import pytest

from megastation.devices.sim import Background, Links, load_profile, parse_pool


def names(text):
    return [gpu.name for gpu in parse_pool(text)]


def test_pools_are_named_by_kind_and_count():
    assert names("a100") == ["A100"]
    assert names("A100X2 + v100") == ["A100", "A100", "V100"]
    assert [gpu.extrapolated for gpu in parse_pool("v100+a100+h100")] == [False, False, True]


def test_a_profile_comes_back_from_a_file(tmp_path):
    a100 = load_profile("a100")
    for name in ("Mine x2.json", "a+b.json"):
        (tmp_path / name).write_text(json.dumps(a100.to_json()))
        assert parse_pool(f"{tmp_path / name}") == [a100]
        assert parse_pool(f"{tmp_path / name}x3") == [a100] * 3
    assert names(f"v100x1+{tmp_path}/Mine x2.jsonx2") == ["V100", "A100", "A100"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b200x2", "no GPU profile 'b200'; use a100, cpu, h100, v100"),
        ("a100+", "no GPU profile ''"),
        ("a100x0", "at least 1"),
        ("a100x200+v100x57", "257 GPUs.*at most 256"),
        ("a100x999999999999", "at most 256"),
        ("absent.json", "absent.json is not a file"),
    ],
)
def test_a_bad_pool_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse_pool(text)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format is 2"),
        ({"tflop": 1}, "unknown key 'tflop'; did you mean tflops"),
        ({"sms": 1.5}, "sms is 1.5"),
        ({"tflops": "fast"}, "tflops is 'fast'"),
        ({"jitter": float("nan")}, "jitter is nan"),
        ({"compute_capability": [8]}, "compute_capability"),
        ({"links": {"latency_us": 1}}, "links lacks gpu_gb_per_s"),
        ({"stages": {}}, "stages lacks default"),
        (
            {"stages": {"default": {"launches": 1, "step_ns": 0, "efficiency": 2}}},
            "efficiency is 2",
        ),
        ("{", "cannot be used"),
        ("[]", "one JSON object"),
        ('{"sms": 1, "sms": 2}', 'Duplicate key "sms"'),
        ("{}", "lacks format, name"),
        pytest.param("[" * 5000, "nests", id="deep"),
        pytest.param(" " * 300_000, "limit for a config", id="long"),
    ],
)
def test_a_bad_profile_is_explained(tmp_path, change, message):
    good, file = load_profile("a100").to_json(), tmp_path / "gpu.json"
    file.write_text(change if isinstance(change, str) else json.dumps(good | change))
    with pytest.raises(ValueError, match=f"gpu.json.*{message}"):
        parse_pool(str(file))


def test_links_override_only_what_they_name():
    links = Links.from_json({"gpu_gb_per_s": 0.12, "latency_us": 0})
    assert links.over(Links(12, 12, 64, 8)) == Links(0.12, 12, 64, 0)


@pytest.mark.parametrize(
    ("kind", "mapping", "message"),
    [
        (Links, {"speed": 1}, "unknown key 'speed'"),
        (Links, {"host_gb_per_s": 0}, "host_gb_per_s is 0"),
        (Background, {"sm": 1}, "did you mean sms"),
        (Background, {"device": True}, "device is True"),
        (Background, {"product": [1, 2]}, "rows, columns, inner"),
        (Background, {"from_ms": 5, "until_ms": 4}, "until_ms is 4"),
    ],
)
def test_bad_conditions_are_explained(kind, mapping, message):
    with pytest.raises(ValueError, match=message):
        kind.from_json(mapping)
