// The page of a run with fixed grants.

import { element, follow, make, put } from "./live_state.js";
import { color, constellations, curves, levelRange, matrix, message, shown } from "./live_plots.js";

const MAX_HISTORY_S = 60, FULL_BAR_DB = 40;
let state;

function drawHeader() {
  element("notices").replaceChildren(...state.notices.map((notice) => make("p", notice.text, notice.kind)));
  put("slots", shown(state.slots_received, 0));
  put("lost", `Slots, ${shown(state.slots_lost, 0)} lost`);
  put("cfo", shown(state.cfo_hz, 0, " Hz"));
  put("clock", shown(state.clock_ppm, 1, " ppm"));
  put("timing", shown(state.timing_offset, 1));
  put("evm", shown(state.evm_percent, 1, "%"));
  put("bler", state.blocks ? String(Number((state.block_errors / state.blocks).toPrecision(2))) : "–");
  put("reference", state.evm_percent === null ? "" : `EVM ${state.evm_reference}`);
}

function drawPorts() {
  document.body.style.setProperty("--rows", state.ports.length);
  element("ports").replaceChildren(...state.ports.map((port, index) => {
    const row = document.createElement("tr");
    const name = make("td", port.port, "port"), bar = make("td", shown(port.sinr_db, 1), "level");
    const share = Math.max(0, port.sinr_db ?? 0) / FULL_BAR_DB;
    name.style.color = color(index);
    bar.style.background = `linear-gradient(${color(index)}66 0 0) left / ${100 * share}% 70% no-repeat`;
    const cells = (...values) => values.map((value) => make("td", shown(value, 0)));
    row.append(...cells(port.ue, port.codeword, port.layer), name, ...cells(port.cdm_group, port.ptrs_port), bar);
    row.append(make("td", shown(port.evm_percent, 1)));
    return row;
  }));
}

function drawHistory() {
  const [seconds, evm, bler] = [0, 1, 2].map((column) => state.history.map((point) => point[column]));
  const span = [-Math.min(MAX_HISTORY_S, Math.max(5, -(seconds[0] ?? 0))), 0];
  for (const [id, values, top, ink] of [
    ["evm-history", evm, Math.ceil(1.2 * Math.max(0.5, ...evm)), color(0)],
    ["bler-history", bler, 1, color(3)],
  ]) {
    if (values.some((value) => value !== null)) curves(element(id), seconds, [values], span, [0, top], [ink]);
    else message(element(id), state.slots_received ? "Not measured" : "");
  }
}

function drawPictures() {
  const pictures = state.pictures;
  if (!pictures) {
    const why = state.slots_received ? "Needs record.channel_every above 0" : "No slot yet";
    for (const id of ["constellations", "spectrum", "channel", "leakage"]) message(element(id), why);
    return;
  }
  const titles = state.port_names.map((name, port) => `${name} · ${shown(state.ports[port].evm_percent, 1, "%")}`);
  constellations(element("constellations"), pictures.in_phase, pictures.quadrature, titles);
  const { megahertz, spectrum_db, noise_db, magnitude_db, leakage_db, antenna_gains_db } = pictures;
  const band = [megahertz[0], megahertz.at(-1)], noise = megahertz.map(() => noise_db);
  curves(element("spectrum"), megahertz, [noise, spectrum_db], band, levelRange([...spectrum_db, noise_db], 70), ["#5d6b82", color(5)]);
  curves(element("channel"), megahertz, magnitude_db, band, levelRange(magnitude_db.flat(), 40));
  const ports = state.ports.map((port) => String(port.port));
  put("matrix-title", leakage_db ? "Leakage between ports" : "Ports at each antenna");
  if (leakage_db) matrix(element("leakage"), leakage_db, ports, ports, ["Sent port", "Equalized port"], 50);
  else matrix(element("leakage"), antenna_gains_db, antenna_gains_db.map((_, rx) => String(rx)), ports, ["Port", "Antenna"], 30);
}

follow((latest) => {
  state = latest;
  if (!state.ports) return;
  const sounded = state.slots_received > 0 && state.evm_percent === null;
  document.body.classList.toggle("sounded", sounded);
  put("level", sounded ? "SNR dB" : "SINR dB");
  drawHeader();
  drawPorts();
  drawHistory();
  drawPictures();
});
