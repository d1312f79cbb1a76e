"""JSON as people save it: with comments, trailing commas, a BOM, CRLF or in UTF-16."""

import json
from pathlib import Path

LARGEST_FILE = 256 * 1024


def parse(text: str) -> object:
    """Read JSON5, or raise a ValueError that says where it goes wrong."""
    import json5  # here, so that a command that reads no config starts sooner

    try:
        return json5.loads(text, allow_duplicate_keys=False)
    except RecursionError:
        raise ValueError("it nests too deeply") from None
    except ValueError as error:
        raise ValueError(str(error).replace("<string>:", "line ")) from None


def flag_value(value: object) -> object:
    """What `--set` was given. A bare word, such as 64QAM, needs no quotes."""
    try:
        return parse(value) if isinstance(value, str) else value
    except ValueError:
        if str(value).lstrip().startswith("{"):
            raise
        return value


def read_object(path: Path) -> dict[str, object]:
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"{path} is over {LARGEST_FILE} bytes, the limit for a config")
    try:
        # A comment in a legacy code page is no reason to refuse the file.
        document = parse(data.decode(json.detect_encoding(data), errors="replace"))
    except ValueError as error:
        raise ValueError(f"{path} is not a JSON config: {error}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} holds a {type(document).__name__}; a config is one JSON object")
    return document
