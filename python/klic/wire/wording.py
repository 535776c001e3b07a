"""Respell the code in a message for R.

Formulas put names in backticks too, so only what has the form of klic's own code is touched.
"""

import re
from collections.abc import Collection

_ARGUMENTS = (
    r"id|time|types|family|offset|estimator|first_step|instruments|collapse|max_lag|criterion"
    r"|c_mppp|c_lp|moments|candidates|keep|max_terms|search|top|n_\w+|progress|weights|cluster"
    r"|dropout|type|level|alpha|seed|decimal|encoding|by|at|variable|terms|scale|exponentiate"
)
_VALUE = r"""\{[^{}\n]*\}|\[[^][\n]*\]|"[^"\n]*"|'[^'\n]*'|True|False|None|-?[\d.]+"""
_SETTING = re.compile(rf"({_ARGUMENTS})=({_VALUE})")
_NAME = r"(?:[^`()\n]+|`[^`\n]+`)"
_PIECE = re.compile(
    rf"""(?<!\w)'[^'\n]*'(?!\w)
      | `(?P<code>
            {_SETTING.pattern}(?:,\ {_SETTING.pattern})*
          | True | False | None | klic_\w+ | C\({_NAME}\) | fill=0 | lag\(x,\ 2,\ fill=0\)
        )`""",
    re.VERBOSE,
)
_WORDS = {"True": "TRUE", "False": "FALSE", "None": "NULL"}
# The echo of a bad argument. R's numbers arrive as floats.
_ECHO = re.compile(r"(?:(?<=, not )|(?<=^Unknown type ))(True|False|None|-?\d+\.0)(?=\.$| for )")


def for_r(message: str, names: Collection[str] = ()) -> str:
    """Text in quotes stays as it is, and so do the `names` of columns."""

    def respell(piece: re.Match[str]) -> str:
        code = piece["code"]
        return piece[0] if code is None or code in names else f"`{_code(code)}`"

    message = _PIECE.sub(respell, message)
    if message.startswith(("`", "Unknown type")):
        message = _ECHO.sub(lambda e: _WORDS.get(e[0]) or e[0].removesuffix(".0"), message)
    return message


def _code(code: str) -> str:
    if code.startswith("klic_"):
        return f"{code}()"
    if code.startswith("C("):
        return f"factor{code[1:]}"
    if _SETTING.match(code):
        return _SETTING.sub(lambda found: f"{found[1]} = {_value(found[2])}", code)
    return _WORDS.get(code) or code.replace("=", " = ")


def _value(value: str) -> str:
    if value.startswith('"~'):
        return re.sub(r"(`[^`]*`)|(?<![\w.])C\(", lambda f: f[1] or "factor(", value[1:-1])
    if value.startswith(("{", "[")):
        pairs = re.sub(r'"([^\W\d_]\w*)": |("[^"]*"): ', lambda f: f"{f[1] or f[2]} = ", value)
        return f"c({pairs[1:-1]})"
    return _WORDS.get(value, value)
