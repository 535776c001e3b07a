"""From a Python formula and a table to a Panel."""

from dataclasses import dataclass
from typing import Any

from klic.panel.encoding import Encoder, make_design
from klic.panel.formula import parse_scope
from klic.panel.frames import Frame
from klic.panel.panel import Panel, make_panel
from klic.panel.sample import Roles, make_sample


@dataclass(frozen=True)
class Reading:
    panel: Panel
    encoder: Encoder
    columns: list[str]  # all the names in the caller's table


def read_panel(
    formula: str, data: Any, id: str, time: str, offset: str | None, family: str
) -> Reading:
    frame = Frame(data)
    reserved = [frame.require(id, "`id`"), frame.require(time, "`time`")]
    if offset is not None:
        reserved.append(frame.require(offset, "`offset`"))
    parsed = parse_scope(formula, frame.names, offset, reserved)
    response = str(parsed.response)
    variables = parsed.variables(response, *parsed.factors, *parsed.offsets)
    roles = Roles(id, time, variables, parsed.names.get(response), parsed.as_factor)
    sample = make_sample(frame.columns([id, time, *variables]), roles, family)
    design, encoder = make_design(parsed, sample)
    return Reading(make_panel(sample, design, family), encoder, frame.names)
