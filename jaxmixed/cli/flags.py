"""Messages name Python's arguments. This gives them as the command line's flags."""

from __future__ import annotations

import re
from collections.abc import Collection

_VALUE = r"""True|False|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?|"[^"\n]*"|'[^'\n]*'|\[[^\]\n]*\]"""
_MENTION = re.compile(
    # Both spellings, as in "set sep= (--sep)", where the flag has another name or needs its value.
    rf"(?:read_table's\s+)?\b[a-z_]+(?:=(?:{_VALUE})?)?\s+\((?P<given>--[a-z-]+[^()]*)\)"
    # The user's own text.
    r"""|(?<![\w=])(?:'[^'\n]*'|"[^"\n]*")"""
    rf"|(?<![\w./\\-])(?P<name>[a-z_]+)(?:(?P<equals>=)(?P<value>{_VALUE})?|(?![\w(-]|\.\w))"
)


def with_flags(message: str, options: Collection[str]) -> str:
    """`options` are the names of the arguments that the command has flags for."""

    def as_flag(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        if name not in options:
            return found["given"] or found[0]
        # A plain word such as "domain" is the argument only with a value, or as the subject of a refusal.
        refused = found.start() == 0 and message.startswith((" must ", ", unless "), found.end())
        if not ("_" in name or found["equals"] or refused):
            return found[0]
        flag = "--" + name.replace("_", "-")
        if value in (None, "True", "False"):
            return f"no {flag}" if value == "False" else flag
        return f"{flag} {_as_words(value)}"

    return _MENTION.sub(as_flag, message)


def _as_words(value: str) -> str:
    if value.startswith("["):
        return " ".join(map(_as_words, value[1:-1].split(", ")))
    return value[1:-1] if re.fullmatch(r"""["'][\w.:-]+["']""", value) else value
