"""The picture of a mapping. Lengths are in inches from the top left corner."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from ota.analysis.mapping import Mapping, Use, describe, shown_grid, weight_text
from ota.experiment.dmrs import MAX_PORTS
from ota.plan.frame import Plan
from ota.radio.profile import Profile
from ota.report.style import COLORS, FULL_WIDTH_IN, INK, MUTED, RULE

BLUE, ORANGE, GREEN, RED, VIOLET, CYAN, OCHRE, SLATE = COLORS
GROUP_COLORS, PTRS_COLORS = (BLUE, GREEN, VIOLET, CYAN, OCHRE, SLATE) * (MAX_PORTS // 6), (ORANGE, RED)
PHASE_COLORS = {"+1": BLUE, "+j": GREEN, "-1": RED, "-j": OCHRE}
USES: dict[int, tuple[str, str]] = {
    Use.NOTHING: ("white", ""),
    Use.DATA: ("#d5dde9", "data"),
    Use.NO_DATA: ("#f5f7fa", "kept empty"),
    **{Use.DMRS_0 + group: (color, f"CDM group {group}") for group, color in enumerate(GROUP_COLORS)},
    **{Use.PTRS_0 + port: (color, f"PTRS port {port}") for port, color in enumerate(PTRS_COLORS)},
    Use.SS_BLOCK: (INK, "SS block"),
    Use.SRS: (INK, "SRS"),
    Use.CSI_RS: (CYAN, "CSI-RS"),
}
COLUMNS = {
    "Codeword": (0.15, 1.55),
    "Layer": (1.8, 2.2),
    "DMRS port": (2.45, 3.0),
    "CDM group": (3.25, 3.7),
    "Cover code": (3.85, 5.2),
    "PTRS port": (5.4, 5.95),
    "Precoder": (6.3, 9.3),
}
SCHEMES = {"fdm-a": "FDM scheme A", "fdm-b": "FDM scheme B"}
MAX_CODE_LETTERS = 18
GRID = (10.0, 12.05)
TOP, MAX_LAYERS, MAX_UES_LISTED = 1.1, MAX_PORTS, 6


class _Sheet:
    """Boxes, lines and words, drawn in as few artists as possible."""

    def __init__(self, height: float) -> None:
        self.figure = Figure(figsize=(FULL_WIDTH_IN, height))
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, FULL_WIDTH_IN), ylim=(height, 0))
        self.axes.set_axis_off()
        self.lines: list[list[tuple[float, float]]] = []
        self._boxes: list[FancyBboxPatch] = []
        self._fills: list[Sequence[float]] = []

    def text(
        self, x: float, y: float, words: object, size: float = 8.5, color: str = INK, **style: Any
    ) -> None:
        self.axes.text(x, y, str(words), size=size, color=color, **{"ha": "center", "va": "center", **style})

    def box(self, span: Sequence[float], top: float, bottom: float, color: str, strength: float = 1) -> None:
        width, height = span[1] - span[0], bottom - top
        rounded = f"round,pad=0,rounding_size={min(0.05, width / 4, height / 4)}"
        self._boxes.append(FancyBboxPatch((span[0], top), width, height, rounded))
        self._fills.append(1 - strength * (1 - np.array(to_rgb(color))))

    def chip(
        self,
        span: Sequence[float],
        y: float,
        height: float,
        words: object,
        color: str,
        strength: float,
        size: float = 8.5,
    ) -> None:
        self.box(span, y - height / 2, y + height / 2, color, strength)
        if words != "":
            self.text(sum(span) / 2, y, words, size, "white" if strength == 1 else INK)

    def finish(self) -> Figure:
        self.axes.add_collection(LineCollection(self.lines, colors="#b6c1d1", linewidths=0.9, zorder=1))
        self.axes.add_collection(PatchCollection(self._boxes, facecolors=self._fills, linewidths=0, zorder=2))
        return self.figure


def mapping_figure(plan: Plan, profile: Profile | None = None) -> Figure:
    """Draw each layer's way to the radio, the resource grid, the overhead and the DCI values."""
    mapping = describe(plan, profile)
    ports = mapping["ports"][:MAX_LAYERS]
    step = 0.46 if len(ports) <= 4 else 0.33 if len(ports) <= 12 else 0.24
    rows = TOP + step * (np.arange(len(ports)) + 0.5)
    below, facts = TOP + step * len(ports), _facts(mapping)
    height = below + max(1.75, 1.2 + 0.2 * len(facts))
    sheet = _Sheet(height)
    _headings(sheet, mapping)
    _layers(sheet, mapping, ports, rows, step)
    _precoder(sheet, mapping, ports, rows, step, below)
    _signalling(sheet, mapping, facts, below)
    _grid(sheet, plan, min(height, 6.5))
    return sheet.finish()


def _ue(mapping: Mapping, index: int) -> Mapping:
    return next(ue for ue in mapping["ues"] if ue["ue"] == index)


def _headings(sheet: _Sheet, mapping: Mapping) -> None:
    carrier, count, ues = mapping["carrier"], len(mapping["ports"]), mapping["ues"]
    kinds = " and ".join(dict.fromkeys(ue["dmrs"]["type"].replace("type", "Type") for ue in ues))
    title = f"{count} {mapping['link']} layer{'s' * (count > 1)}" + f" of {len(ues)} UEs" * (len(ues) > 1)
    sheet.text(0.15, 0.25, f"{title}, DMRS {kinds}", 13, ha="left", weight="bold")
    precoders = list(dict.fromkeys(ue["precoder"]["description"] for ue in ues))
    details = [f"{carrier['prbs']} PRBs at {carrier['scs_khz']} kHz"]
    details += precoders if len(precoders) == 1 else ["a precoder for each UE"]
    details += dict.fromkeys(SCHEMES[ue["multi_trp"]] for ue in ues if ue["multi_trp"] in SCHEMES)
    details += ["DFT-s-OFDM"] * any(ue["transform_precoding"] for ue in ues)
    details += [f"the first {MAX_LAYERS} layers are shown"] * (count > MAX_LAYERS)
    sheet.text(0.15, 0.52, "  ·  ".join(details), 9, MUTED, ha="left")
    if mapping["non_standard"]:
        sheet.chip((8.1, 9.3), 0.25, 0.26, "non-standard", RED, 1)
    for name, span in COLUMNS.items():
        if name != "PTRS port" or any(ue["ptrs"] for ue in ues):
            sheet.text(sum(span) / 2, TOP - 0.15, name, 8, MUTED, weight="bold")


def _layers(sheet: _Sheet, mapping: Mapping, ports: Sequence[Mapping], rows: Any, step: float) -> None:
    height = min(step - 0.06, 0.28)
    for (index, codeword), members in groupby(
        zip(ports, rows, strict=True), lambda p: (p[0]["ue"], p[0]["codeword"])
    ):
        ys, ue = [y for _, y in members], _ue(mapping, index)
        block, name = (
            ue["codewords"][codeword],
            f"UE {index} · " * (len(mapping["ues"]) > 1) + f"CW {codeword}",
        )
        lines = [
            name,
            f"MCS {block['mcs']}, {block['modulation']}",
            f"TB{block['transport_block']}: {block['bits']:,} bits",
        ]
        room = int(len(ys) * step / 0.19)
        words = "\n".join(lines[:room]) if room > 1 else f"{name}, MCS {block['mcs']}"
        sheet.chip(COLUMNS["Codeword"], (ys[0] + ys[-1]) / 2, len(ys) * step - 0.06, words, SLATE, 0.13, 8)
    for port, y in zip(ports, rows, strict=True):
        color = GROUP_COLORS[port["cdm_group"]]
        sheet.lines.append([(COLUMNS["Codeword"][1], y), (COLUMNS["Precoder"][0], y)])
        sheet.chip(COLUMNS["Layer"], y, height, port["layer"], SLATE, 0.13)
        sheet.chip(COLUMNS["DMRS port"], y, height, port["port"], color, 1)
        sheet.chip(COLUMNS["CDM group"], y, height, port["cdm_group"], color, 0.16)
        frequency, time = (
            _signs(port["frequency_cover"]),
            _signs(w.removesuffix("1") if len(w) == 2 else w for w in port["time_cover"]),
        )
        double = len(port["time_cover"]) > 1
        frequency = _shortened(frequency, MAX_CODE_LETTERS - len(time) * double)
        sheet.chip(
            COLUMNS["Cover code"], y, height, frequency + f" | {time}" * double, color, 0.16, 8 - double
        )
        if port["ptrs_port"] is not None:
            carries = port["carries_ptrs"]
            words = f"{port['ptrs_port']}" + " sent" * carries
            sheet.chip(
                COLUMNS["PTRS port"],
                y,
                height,
                words,
                PTRS_COLORS[port["ptrs_port"]],
                1 if carries else 0.16,
                8,
            )


def _shortened(code: str, letters: int) -> str:
    """Fit a long cover code: as bare signs, and then cut."""
    if len(code) > letters:
        code = re.sub(r"(?<=[+\N{MINUS SIGN}])1\b", "", code)
    return code if len(code) <= letters else code[:letters].rpartition(" ")[0] + " \N{HORIZONTAL ELLIPSIS}"


def _signs(weights: Iterable[str]) -> str:
    return " ".join(weights).replace("-", "\N{MINUS SIGN}")


def _weight(
    sheet: _Sheet, span: Sequence[float], y: float, height: float, weight: complex, size: float
) -> None:
    """Shrink the words to fit. Where they would be too small to read, the colour alone shows the phase."""
    words, color = _signs([weight_text(weight)]), PHASE_COLORS.get(weight_text(weight / abs(weight)), CYAN)
    size = min(size, (span[1] - span[0]) / len(words) / 0.0085)
    fits = size >= 5
    sheet.chip(span, y, height, words if fits else "", color, 0.25 if fits else 0.6, size)


def _precoder(
    sheet: _Sheet, mapping: Mapping, ports: Sequence[Mapping], rows: Any, step: float, below: float
) -> None:
    """Draw W transposed, so that a layer's row runs on into the columns of its antennas."""
    last = max(max(_ue(mapping, port["ue"])["precoder"]["antennas"]) for port in ports)
    antennas, (left, right) = mapping["antennas"][: last + 1], COLUMNS["Precoder"]
    width = (right - left) / len(antennas)
    gap, size = min(0.02, width / 12), 8.0 if width > 0.3 else 5.5
    spans = [(left + width * a + gap, left + width * (a + 1) - gap) for a in range(len(antennas))]
    scales = {}
    for port, y in zip(ports, rows, strict=True):
        precoder = _ue(mapping, port["ue"])["precoder"]
        weights = np.array(precoder["real"]) + 1j * np.array(precoder["imag"])
        scale = scales[port["ue"]] = np.abs(weights).max()
        sheet.box((left, right), y - step / 2 + 0.03, y + step / 2 - 0.03, RULE, 0.45)
        for antenna, weight in zip(precoder["antennas"], weights[:, port["layer"]] / scale, strict=True):
            if weight:
                _weight(sheet, spans[antenna], y, step - 0.06, weight, size)

    every = int(np.ceil(0.115 / width))
    has_ports = any(antenna["pusch_port"] for antenna in antennas) and width > 0.3
    bands = [("Antenna", "antenna"), *[("PUSCH, SRS port", "srs_port")] * has_ports]
    two_sets = all(ue["multi_trp"] != "none" for ue in mapping["ues"])
    owner = ("TRP" if mapping["link"] == "downlink" else "Panel") if two_sets else "Oscillator"
    bands += [(owner, "oscillator"), ("Radio channel", "radio_channel")]
    ys = below + 0.3 + 0.32 * np.arange(len(bands))
    sheet.lines += [[(sum(span) / 2, below - 0.03), (sum(span) / 2, ys[-1])] for span in spans]
    for (title, key), y in zip(bands, ys, strict=True):
        sheet.text(left - 0.08, y, title, 8, MUTED, ha="right", weight="bold")
        for antenna, span in zip(antennas, spans, strict=True):
            value = antenna[key]
            words = "" if antenna["antenna"] % every else "\N{EN DASH}" if value is None else value
            color, strength = (SLATE, 1.0 if key == "antenna" else 0.13)
            if key == "oscillator":
                color, strength = (ORANGE, RED, CYAN, OCHRE)[value % 4], 0.2
            sheet.chip(span, y, 0.24, words, color, strength, size)
    values = {f"{scale:.3g}" for scale in scales.values()}
    remark = (
        f"weights \N{MULTIPLICATION SIGN} {values.pop()}"
        if len(values) == 1
        else "weights over each UE's largest"
    )
    if any(ue["precoder"]["prg_size"] or ue["multi_trp"].startswith("fdm") for ue in mapping["ues"]):
        remark += ", on each antenna's first PRB"
    if remark != "weights \N{MULTIPLICATION SIGN} 1":
        sheet.text(right, ys[-1] + 0.27, remark, 7.5, MUTED, ha="right")


def _facts(mapping: Mapping) -> list[tuple[str, str, str]]:
    """Return the DCI values as name, value and meaning; with several UEs, a line for each."""
    ues = mapping["ues"]
    names = {
        "antenna_ports": "Antenna ports",
        "precoding_information": "Precoding",
        "second_precoding_information": "Second precoding",
        "srs_resource_indicator": "SRI",
        "ptrs_dmrs_association": "PTRS association",
    }

    def value(field: Mapping) -> str:
        return "\N{EN DASH}" if field["value"] is None else str(field["value"])

    def source(field: Mapping) -> str:
        table = field["table"] or ""
        return f"Table {table}" if table.startswith("7.3") else table[-28:] or field["meaning"][:40]

    if len(ues) == 1:
        facts = [
            (
                names[field["field"]],
                value(field),
                f"{field['bits']} bits, " * bool(field["bits"]) + source(field),
            )
            for field in ues[0]["dci"]
            if field["field"] in names
        ]
        return facts or [("Fallback", "", "no antenna-ports field")]
    facts = [
        (
            f"UE {ue['ue']}",
            "",
            ", ".join(f"{names[f['field']]} = {value(f)}" for f in ue["dci"] if f["field"] in names),
        )
        for ue in ues[:MAX_UES_LISTED]
    ]
    return facts + [("", "", f"and {len(ues) - MAX_UES_LISTED} more UEs")] * (len(ues) > MAX_UES_LISTED)


def _signalling(sheet: _Sheet, mapping: Mapping, facts: Sequence[tuple[str, str, str]], below: float) -> None:
    left, right, several = 0.15, 4.7, len(mapping["ues"]) > 1
    sheet.text(left, below + 0.3, "DCI values", 8, MUTED, ha="left", weight="bold")
    for line, (name, value, meaning) in enumerate(facts):
        y = below + 0.52 + 0.2 * line
        sheet.text(left, y, name, 8.5, ha="left")
        sheet.text(1.75, y, value, 8.5, ha="right", weight="bold")
        sheet.text(0.7 if several else 1.9, y, meaning, 8, MUTED, ha="left")
    overhead, y = mapping["ues"][0]["overhead"], below + 0.65 + 0.2 * len(facts)
    kinds = (
        ("data", "data", "#d5dde9"),
        ("dmrs", "DMRS", BLUE),
        ("empty", "empty", RULE),
        ("ptrs", "PTRS", ORANGE),
    )
    shares = [
        (f"{name} {overhead[key] / overhead['total']:.1%}", overhead[key], color)
        for key, name, color in kinds
        if overhead[key]
    ]
    sheet.text(
        left,
        y,
        "Overhead" + f" of UE {mapping['ues'][0]['ue']}:" * several + f" {overhead['percent']:.1f}%",
        8,
        MUTED,
        ha="left",
        weight="bold",
    )
    sheet.text(right, y, ", ".join(words for words, _, _ in shares[1:]), 8, MUTED, ha="right")
    edges = left + (right - left) * np.cumsum([0, *(count for _, count, _ in shares)]) / overhead["total"]
    for (_, _, color), start, stop in zip(shares, edges, edges[1:], strict=False):
        sheet.box(
            (start, max(stop - 0.015, start + 0.005)), y + 0.13, y + 0.31, color, 0.5 if color == RULE else 1
        )


def _grid(sheet: _Sheet, plan: Plan, height: float) -> None:
    """Draw enough of one slot to show every pattern."""
    slot, prbs, uses = shown_grid(plan)
    present = [use for use in USES if use and (uses == use).any()]
    numbered = any(Use.DMRS_0 + len(set(GROUP_COLORS)) <= use < Use.PTRS_0 for use in present)
    if numbered:
        # The colours come round again, so the numbers are written on the grid.
        present = [use for use in present if not Use.DMRS_0 <= use < Use.PTRS_0]
    (left, right), top = GRID, TOP - 0.02
    bottom = height - 0.45 - 0.18 * ((len(present) + 1) // 2)
    xs, ys = np.linspace(left, right, len(uses) + 1), np.linspace(bottom, top, uses.shape[1] + 1)
    cells = [
        [(xs[s], ys[k]), (xs[s + 1], ys[k]), (xs[s + 1], ys[k + 1]), (xs[s], ys[k + 1])]
        for s, k in np.ndindex(uses.shape)
    ]
    colors = [USES[use][0] for use in uses.ravel().tolist()]
    sheet.axes.add_collection(PolyCollection(cells, facecolors=colors, edgecolors="white", linewidths=0.5))
    for s, k in np.argwhere(numbered & (uses >= Use.DMRS_0) & (uses < Use.PTRS_0)):
        sheet.text(xs[s : s + 2].mean(), ys[k : k + 2].mean(), uses[s, k] - Use.DMRS_0, 5.5, "white")
    before = " (PTRS before the DFT)" * any(
        g.ue.transform_precoding and g.layout.ptrs for g in plan.slots[slot]
    )
    sheet.text(
        (left + right) / 2,
        TOP - 0.15,
        f"Slot {slot}{before or ', resource grid'}",
        8,
        MUTED,
        weight="bold",
    )
    for symbol in range(0, len(uses), 2):
        sheet.text((xs[symbol] + xs[symbol + 1]) / 2, bottom + 0.11, symbol, 7, MUTED)
    for row, prb in enumerate(prbs):
        sheet.text(left - 0.14, (ys[12 * row] + ys[12 * row + 12]) / 2, f"PRB {prb}", 7, MUTED, rotation=90)
        sheet.lines.append([(left - 0.04, ys[12 * row] - 0.02), (left - 0.04, ys[12 * row + 12] + 0.02)])
    for place, use in enumerate(present):
        x, y = left + place % 2 * (right - left) / 2, bottom + 0.36 + place // 2 * 0.18
        sheet.box(
            (x, x + 0.11),
            y - 0.055,
            y + 0.055,
            RULE if use == Use.NO_DATA else USES[use][0],
            0.5 if use == Use.NO_DATA else 1,
        )
        sheet.text(x + 0.16, y, USES[use][1], 7.5, MUTED, ha="left")
