"""Respell the code in a message for R."""

import re

_CODE = re.compile(r"`[^`\n]*`")
_SPELLINGS = [
    (r"\bTrue\b", "TRUE"),
    (r"\bFalse\b", "FALSE"),
    (r"\bNone\b", "NULL"),
    (r'\{"(\w+)": ("\w+")\}', r"c(\1=\2)"),
    (r"^`C\(", "`factor("),
    (r"^`(klic_\w+)`$", r"`\1()`"),
    (r"=", " = "),
]
_ECHOES = [(r"not True\b", "not TRUE"), (r"not False\b", "not FALSE"), (r"not None\b", "not NULL")]
_WHOLE_NUMBER = re.compile(r"(?<=not )(-?\d+)\.0\b|(?<=Unknown type )(\d+)\.0\b")


def for_r(message: str) -> str:
    """Only code in backticks, and the echo of a bad argument, change; names and values stay."""

    def respell(code: re.Match[str]) -> str:
        text = code[0]
        for pattern, replacement in _SPELLINGS:
            text = re.sub(pattern, replacement, text)
        return text

    message = _WHOLE_NUMBER.sub(lambda found: found[1] or found[2], _CODE.sub(respell, message))
    for pattern, replacement in _ECHOES:
        message = re.sub(pattern, replacement, message)
    return message
