"""Draws what `race` measured: bytes stored against time, for the first backup and the next."""

import json
import math
from pathlib import Path

from workloads import NAMES

COLOURS = {"dedup": "#d1242f", "rustic": "#0969da", "restic": "#1a7f37", "borg": "#9a6700", "zpaq-1": "#8250df"}
WIDTH, HEIGHT, MARGIN = 200, 190, 42


class Axis:
    """A logarithmic axis with room around its values."""

    def __init__(self, values: list[float], start: float, end: float):
        self.low, self.high, self.start, self.end = min(values) / 1.5, max(values) * 1.5, start, end

    def __call__(self, value: float) -> float:
        return round(self.start + (self.end - self.start) * math.log(value / self.low, self.high / self.low), 1)

    def ticks(self) -> list[float]:
        steps = (1,) if self.high / self.low > 50 else (1, 2, 5)
        return [tick for power in range(-3, 4) for step in steps if self.low <= (tick := step * 10**power) <= self.high]


def panel(title: str, points: dict, left: int, top: int) -> list[str]:
    left, right, top, bottom = left + MARGIN, left + WIDTH - 8, top + 24, top + HEIGHT - 30
    x = Axis([seconds for seconds, _ in points.values()], left, right)
    y = Axis([size for _, size in points.values()], bottom, top)
    parts = [f'<text x="{left}" y="{top - 7}" font-weight="bold">{title}</text>']
    parts += [f'<path d="M{x(t)} {top}V{bottom}" stroke="#ddd"/><text x="{x(t)}" y="{bottom + 14}" text-anchor="middle">{t:g}</text>' for t in x.ticks()]
    parts += [f'<path d="M{left} {y(t)}H{right}" stroke="#ddd"/><text x="{left - 4}" y="{y(t) + 4}" text-anchor="end">{t:g}</text>' for t in y.ticks()]
    parts += [f'<path d="M{left} {top}V{bottom}H{right}" fill="none" stroke="#555"/>']
    return parts + [f'<circle cx="{x(seconds)}" cy="{y(size)}" r="4.5" fill="{COLOURS[tool]}"/>' for tool, (seconds, size) in points.items()]


def plot(data: Path, target: Path) -> None:
    parts = []
    for column, workload in enumerate(NAMES):
        figures = json.loads((data / f"{workload}.json").read_text())
        for row, (step, title) in enumerate((("first", "first"), ("next", "next day"))):
            points = {tool: (got[step]["wall"], got[step]["bytes"] / 1e6) for tool, got in figures.items()}
            parts += panel(f"{workload}, {title}", points, column * WIDTH, 28 + row * HEIGHT)
    for place, (tool, colour) in enumerate(COLOURS.items()):
        parts.append(f'<circle cx="{48 + 72 * place}" cy="15" r="4.5" fill="{colour}"/><text x="{57 + 72 * place}" y="19">{tool}</text>')
    parts.append('<text x="430" y="19">Up: MB stored. Across: seconds. Both are logarithmic; the lower left is best.</text>')
    size = f'width="{len(NAMES) * WIDTH}" height="{2 * HEIGHT + 28}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="11"><rect {size} fill="#fff"/>'
    target.write_text("\n".join([head, *parts, "</svg>\n"]))
