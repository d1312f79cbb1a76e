"""From a policy's name to the policy: built in, installed as a plug-in, or in a file."""

import inspect
import json
import re
from importlib.metadata import entry_points
from pathlib import Path

from megastation.kernels.user_code import load_from_file
from megastation.scheduler.errors import PolicyError
from megastation.scheduler.policies import BUILT_IN
from megastation.scheduler.policy import Policy

ENTRY_POINT_GROUP = "megastation.policies"
_NAME = re.compile(r"(?P<name>.*?)(?::(?P<options>\w+=.*))?", re.DOTALL)
_SWITCHES = {"on": True, "true": True, "off": False, "false": False}


def load_policy(policy: str | Policy | type[Policy]) -> Policy:
    """A name may end in `:key=value,...`, which become the class's keyword arguments."""
    if isinstance(policy, Policy):
        return policy
    if not isinstance(policy, str):
        return _instantiate(policy, getattr(policy, "__name__", repr(policy)), {})
    parts = _NAME.fullmatch(policy.strip())
    assert parts is not None
    return _instantiate(_find(parts["name"]), parts["name"], _options(parts["options"]))


def _find(name: str) -> object:
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    file, _, attribute = name.rpartition(":")
    if file.endswith(".py"):
        return load_from_file(Path(file), attribute)
    if name.endswith(".py"):
        raise PolicyError(f"name the policy's class too, as in {name}:MyPolicy")
    plug_ins = entry_points(group=ENTRY_POINT_GROUP)
    if name not in plug_ins.names:
        known = ", ".join([*BUILT_IN, *sorted(plug_ins.names)])
        raise PolicyError(f"there is no policy {name!r}; use one of {known}, or file.py:Class")
    try:
        return plug_ins[name].load()
    except Exception as error:
        raise PolicyError(f"the plug-in {name} failed to load: {error!r}") from error


def _options(text: str | None) -> dict[str, object]:
    options: dict[str, object] = {}
    for pair in text.split(",") if text else ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise PolicyError(f"the policy option {pair!r} must be written as key=value")
        try:
            options[key] = json.loads(value)
        except ValueError:
            options[key] = _SWITCHES.get(value.lower(), value)
    return options


def _instantiate(found: object, name: str, options: dict[str, object]) -> Policy:
    if isinstance(found, Policy) and not options:
        return found
    if not (inspect.isclass(found) and issubclass(found, Policy)):
        raise PolicyError(f"policy {name} is not a subclass of megastation.Policy")
    try:
        return found(**options)
    except Exception as error:
        raise PolicyError(f"policy {name} could not be made: {error}") from error
