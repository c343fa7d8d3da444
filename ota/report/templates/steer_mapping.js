// The way from codewords to antennas. Each layer is a row of the precoder here, and each antenna a column.

import { color, shown } from "./live_plots.js";

const X = { codeword: 50, layer: 150, port: 236, matrix: 304, end: 656 }, TOP = 42, BOTTOM = 318, TALLEST_ROW = 52;
const WEIGHTS = ["1", "j", "−1", "−j"], MUTED = "#5d6b82", WELL = "#0b1120", RED = "#fb7185", AMBER = "#fbbf24";

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

const label = (x, y, text, kind = "") => shape("text", { x, y, class: kind }, text);
const line = (d, stroke, width = 2.5) => shape("path", { d, stroke, "stroke-width": width, "stroke-linecap": "round", fill: "none" });
const box = (x, y, width, height, fill, more = {}) => shape("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 5, fill, ...more });

function* antenna(x, index, mapping, settings) {
  const used = mapping.quarter_turns.some((row) => row[index] !== null), blocked = settings.dead_tx.includes(index);
  const ink = blocked ? RED : used ? "#e8edf6" : MUTED;
  yield line(`M${x} ${BOTTOM}v32M${x - 10} ${BOTTOM + 40}l10 -12l10 12z`, ink, used ? 3 : 1.5);
  if (blocked) yield line(`M${x - 9} ${BOTTOM + 5}l18 18m0 -18l-18 18`, RED, 4);
  yield label(x, BOTTOM + 56, index, used ? "head used" : "muted");
  yield label(x, BOTTOM + 74, "ABCDEFGH"[mapping.groups[index]], "muted");
}

function* layerRow(layer, y, from, tall, mapping, column, wide) {
  const ink = color(layer.layer), middle = (X.codeword + 46 + X.layer) / 2;
  yield line(`M${X.codeword + 46} ${from}C${middle} ${from} ${middle - 12} ${y} ${X.layer - 14} ${y}H${X.end - wide / 2}`, ink);
  yield shape("circle", { cx: X.layer, cy: y, r: 14, fill: ink });
  yield label(X.layer, y, layer.layer, "dark");
  const ptrs = layer.carries_ptrs === null ? "" : ` + PTRS ${layer.carries_ptrs}`;
  yield box(X.port, y, 100, 26, WELL, { stroke: ink, "stroke-width": 2 });
  yield label(X.port, y, layer.port + ptrs, "port");
  for (const [index, turns] of mapping.quarter_turns[layer.layer].entries()) {
    if (turns === null) continue;
    yield box(column(index), y, Math.min(wide - 6, 44), Math.min(tall - 5, 32), ink);
    yield label(column(index), y, WEIGHTS[turns], "dark weight");
  }
}

function* picture(mapping, settings) {
  const count = mapping.groups.length, wide = (X.end - X.matrix) / count;
  const tall = Math.min((BOTTOM - TOP) / mapping.rank, TALLEST_ROW);
  const column = (index) => X.matrix + (index + 0.5) * wide;
  const row = (layer) => (TOP + BOTTOM) / 2 + (layer + 0.5 - mapping.rank / 2) * tall;
  const centre = (X.matrix + X.end) / 2;
  yield* [[X.codeword, "Codeword"], [X.layer, "Layer"], [X.port, "DMRS port"]].map(([x, text]) => label(x, 16, text, "head"));
  yield label(centre, 16, `Precoder: TPMI ${mapping.tpmi}, ${shown(100 * mapping.power, 0)}% of full power`, "head");
  yield box(centre, (TOP + BOTTOM) / 2 - 2, X.end - X.matrix, BOTTOM - TOP + 4, WELL);
  yield label(X.matrix - 36, BOTTOM + 56, "Antenna", "head");
  yield label(X.matrix - 52, BOTTOM + 74, "Coherent group", "muted");
  for (let index = 0; index < count; index++) {
    const first = mapping.quarter_turns.findIndex((weights) => weights[index] !== null);
    if (first >= 0) yield line(`M${column(index)} ${row(first)}V${BOTTOM}`, "#e8edf6", 2);
    yield* antenna(column(index), index, mapping, settings);
  }
  for (const [index, codeword] of mapping.codewords.entries()) {
    const layers = mapping.layers.filter((layer) => layer.codeword === index);
    const y = (row(layers[0].layer) + row(layers.at(-1).layer)) / 2;
    for (const layer of layers) yield* layerRow(layer, row(layer.layer), y, tall, mapping, column, wide);
    yield box(X.codeword, y, 92, 78, "#243049");
    yield label(X.codeword, y - 24, `${index}: MCS ${codeword.mcs}`, "head");
    yield label(X.codeword, y - 5, codeword.modulation);
    yield label(X.codeword, y + 12, `rate ${shown(codeword.rate, 2)}`, "muted");
    yield label(X.codeword, y + 27, `${shown(codeword.bits, 0)} bits`, "muted");
  }
  if (settings.swap_tx.length) {
    const [a, b] = settings.swap_tx.map(column), y = BOTTOM + 4;
    yield line(`M${a} ${y}L${b} ${y + 22}M${b} ${y}L${a} ${y + 22}`, AMBER, 3);
  }
}

export function drawMapping(svg, mapping, settings) {
  svg.replaceChildren(...picture(mapping, settings));
}
