"""Finds where on the diagram a name lies: a bus, an element, a device, one of its measurements, or a link."""

import fnmatch
import re
from functools import cached_property

from harness.recording.result import Result
from harness.report.plots import branch_ends

Point = tuple[float, float]
_DEVICES = ("rtu", "pmu", "meter", "forecast")
_IN_A_SENTENCE = re.compile(r"\b[a-z_3]+/[\w/*.-]*[\w*]")


class Places:
    def __init__(self, result: Result) -> None:
        self._result = result
        self.buses = result.buses.drop_duplicates("bus").set_index("bus")

    def of(self, subject: str) -> list[Point]:
        """`subject` is as events and checks give it: names or patterns, among commas and a few joining words."""
        names = [subject] if subject in self._points else re.split(", | and | times | by | to | as | into ", subject)
        points = [point for name in names for point in self._of_name(name)]
        return list(dict.fromkeys(points or self.in_sentence(subject)))

    def in_sentence(self, sentence: str) -> list[Point]:
        names = _IN_A_SENTENCE.findall(re.sub(r"\bbus(?:es)?:? (?=\w)", "bus/", sentence))
        return list(dict.fromkeys(point for name in names for point in self._of_name(name)))

    def _of_name(self, name: str) -> list[Point]:
        """The longest start of the name that is known, so that rtu/line/3/from/p lies on line/3."""
        parts = name.strip().split("/")
        for path in (parts, parts[1:]) if parts[0] in _DEVICES else (parts,):
            for length in range(len(path), 0, -1):
                start = "/".join(path[:length])
                is_pattern = "*" in start and length == 2
                known = fnmatch.filter(self._points, start) if is_pattern else [start] * (start in self._points)
                if known:
                    return [point for one in known for point in self._points[one]]
        return []

    @cached_property
    def _points(self) -> dict[str, list[Point]]:
        result, buses = self._result, self.buses
        at_bus = dict(zip(buses.index, zip(buses.x, buses.y, strict=True), strict=True))
        points = {f"bus/{name}": [at_bus[bus]] for bus, name in buses["name"].items() if name}
        points |= {f"bus/{bus}": [point] for bus, point in at_bus.items()}  # an index wins over a name
        start, end = branch_ends(buses, result.branches)
        middles = dict(zip(result.branches.element, map(tuple, (start + end) / 2), strict=True))
        points |= {element: [middle] for element, middle in middles.items()}
        elements = [one for one in result.elements.itertuples() if one.bus in at_bus]
        points |= {one.element: [middles.get(one.element, at_bus[one.bus])] for one in elements}
        for one in elements:
            points.setdefault(f"{one.element.partition('/')[0]}/{one.name}", points[one.element])
        for device in result.devices.itertuples():
            for name in (device.device, device.link) if device.bus in at_bus else ():
                points.setdefault(name or "", []).append(at_bus[device.bus])
        for one in result.plans.itertuples() if "audits" in result.summary else ():  # a recording's own names
            for name in (one.measurement, one.ct, one.vt, one.device):
                if (place := points.get(f"{one.element_type}/{one.element}")) and name:
                    points.setdefault(name, place)
        points.pop("", None)
        return points
