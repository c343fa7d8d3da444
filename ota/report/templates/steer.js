// The page of a closed loop. The controls show what the server has accepted, and the rest what was received.

import { element, follow, make, put } from "./live_state.js";
import { color, constellations, curves, matrix, message, shown } from "./live_plots.js";
import { drawMapping } from "./steer_mapping.js";

const HISTORY_S = 20, MCS_INDICES = 29, SOUNDED_SPAN_DB = 30, REFUSAL_MS = 15000;
const CODEBOOKS = [["codebook1_ng1n4n1", "1 (4×1)"], ["codebook1_ng1n2n2", "1 (2×2)"], ["codebook2", 2], ["codebook3", 3], ["codebook4", 4]];
const DMRS_TYPES = [["type1", 1], ["type2", 2], ["etype1", "e1"], ["etype2", "e2"]];
const FIELDS = {
  antenna_ports: "Antenna ports", precoding_information: "Precoding and layers", ptrs_dmrs_association: "PTRS-DMRS association",
  dmrs_initialization: "DMRS initialization", mcs_tb1: "MCS of block 1", mcs_tb2: "MCS of block 2",
};
const numbers = (count, first = 0) => Array.from({ length: count }, (_, n) => n + first);
const plain = (values) => values.map((value) => [value, value]);
let settings = null, firstCable = null, dismissal = null;

// The token leaves the address bar, which the audience can read.
if (location.hash.startsWith("#token=")) sessionStorage.token = location.hash.slice("#token=".length);
history.replaceState(null, "", location.pathname);

async function steer(wish) {
  const headers = { Authorization: `Bearer ${sessionStorage.token}`, "Content-Type": "application/json" };
  const reply = await fetch("steer", { method: "POST", headers, body: JSON.stringify(wish) })
    .then((answer) => answer.json()).catch(() => ({ refused: "The run is over." }));
  put("refusal", reply.refused ?? "");
  clearTimeout(dismissal);
  dismissal = setTimeout(() => put("refusal", ""), REFUSAL_MS);
  document.activeElement.blur();
}

/** Fill an element with a child for each [value, text], unless it has just those. */
function offer(id, choices, child) {
  const holder = element(id), key = JSON.stringify(choices);
  if (holder.choices !== key) holder.replaceChildren(...choices.map(([value, text]) => child(value, text)));
  holder.choices = key;
  return holder;
}

function buttons(id, choices, isOn = (value) => settings[id] === value, pick = (value) => steer({ [id]: value })) {
  const holder = offer(id, choices, (value, text) => Object.assign(make("button", text), { value, onclick: () => pick(value) }));
  choices.forEach(([value], n) => holder.children[n].setAttribute("aria-pressed", isOn(value)));
}

function list(id, values) {
  const select = offer(id, plain(["auto", ...values]), (value, text) => new Option(text, value));
  select.onchange = () => steer({ [id]: select.value === "auto" ? "auto" : Number(select.value) });
  if (document.activeElement !== select) select.value = settings[id];
}

function slider(id, unit) {
  const input = element(id), held = document.activeElement === input;
  input.onchange = () => steer({ [id]: Number(input.value) });
  if (!held) input.value = settings[id] ?? 0;
  put(`${id}-now`, shown(held ? Number(input.value) : settings[id], 0, unit));
}

function block(antenna) {
  const dead = settings.dead_tx;
  steer({ dead_tx: dead.includes(antenna) ? dead.filter((other) => other !== antenna) : [...dead, antenna] });
}

function swap(antenna) {
  const first = firstCable;
  firstCable = first === null && !settings.swap_tx.includes(antenna) ? antenna : null;
  if (firstCable === null) steer({ swap_tx: first === null || first === antenna ? [] : [first, antenna] });
}

function drawDesk() {
  const antennas = plain(numbers(settings.antennas));
  element("auto").setAttribute("aria-pressed", [settings.rank, settings.tpmi, settings.mcs].every((value) => value === "auto"));
  buttons("rank", plain(["auto", ...numbers(settings.antennas, 1)]));
  list("tpmi", settings.tpmis);
  list("mcs", numbers(MCS_INDICES));
  buttons("codebook", CODEBOOKS);
  buttons("dmrs_type", DMRS_TYPES);
  buttons("ptrs_ports", [[0, "none"], [1, 1], [2, 2]]);
  slider("snr_db", " dB");
  slider("speed_kmh", " km/h");
  buttons("dead_tx", antennas, (antenna) => settings.dead_tx.includes(antenna), block);
  buttons("swap_tx", antennas, (antenna) => (firstCable === null ? settings.swap_tx : [firstCable]).includes(antenna), swap);
  element("eight-ports").hidden = !settings.codebook;
  element("simulated").hidden = !settings.simulated;
}

function drawGrant(mapping) {
  put("rank-now", String(mapping.rank));
  put("tpmi-now", String(mapping.tpmi));
  put("mcs-now", [mapping.mcs].flat().join(", "));
  drawMapping(element("mapping"), mapping, settings);
  element("dci").replaceChildren(...mapping.dci.map(({ field, value, bits }) => {
    const row = make("tr", ""), binary = value === null ? "" : value.toString(2).padStart(bits, "0");
    row.append(make("td", FIELDS[field] ?? field), make("td", shown(value, 0)), make("td", binary));
    return row;
  }));
}

function drawMeasured({ sounded_db, throughput, recent_bler, pictures }) {
  put("bler", shown(recent_bler, 2));
  put("mbps", shown(throughput.at(-1)[1], 0, " Mbit/s"));
  const recent = throughput.filter(([seconds]) => seconds >= -HISTORY_S), rates = recent.map((point) => point[1]);
  const top = 50 * Math.ceil((1.05 * Math.max(1, ...rates)) / 50);
  curves(element("throughput"), recent.map((point) => point[0]), [rates], [-HISTORY_S, 0], [0, top], [color(2)]);
  const names = (count) => numbers(count).map(String);
  if (sounded_db) matrix(element("sounded"), sounded_db, names(sounded_db.length), names(sounded_db[0].length), ["UE antenna", "Receive antenna"], SOUNDED_SPAN_DB);
  const layers = pictures ? numbers(pictures.in_phase.length).filter((layer) => pictures.in_phase[layer].some((x) => x !== null)) : [];
  const titles = layers.map((layer) => `Layer ${layer}`);
  if (layers.length) constellations(element("constellations"), pictures.in_phase, pictures.quadrature, titles);
  else message(element("constellations"), "No layer is equalized");
}

element("auto").onclick = () => steer({ rank: "auto", tpmi: "auto", mcs: "auto" });
element("refusal").onclick = () => put("refusal", "");
follow((state, isOver) => {
  element("desk").disabled = isOver || !state.settings || state.phase === "gone";
  if (!state.settings) return;
  settings = state.settings;
  drawDesk();
  if (!state.mapping) return;
  drawGrant(state.mapping);
  drawMeasured(state);
});
