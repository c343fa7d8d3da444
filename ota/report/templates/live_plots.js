// Drawing on canvases. A null value was not measured, and is left out.

const COLORS = ["#60a5fa", "#fb923c", "#34d399", "#fb7185", "#c4a5fd", "#22d3ee", "#fde047", "#cbd5e1"];
const MUTED = "#97a6c0", RULE = "#243049", WELL = "#0b1120", INK = "#e8edf6";
const CONSTELLATION_REACH = 1.45;
const formats = [];

export const color = (index) => COLORS[index % COLORS.length];

export function shown(value, decimals, unit = "") {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative" };
  formats[decimals] ??= new Intl.NumberFormat("en", digits);
  return formats[decimals].format(value).replace("-", "−") + unit;
}

function begin(canvas) {
  const scale = devicePixelRatio;
  const width = Math.round(canvas.clientWidth * scale), height = Math.round(canvas.clientHeight * scale);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  const em = parseFloat(getComputedStyle(document.documentElement).fontSize) * scale;
  const write = (text, x, y, align = "center", size = 0.8, ink = MUTED) => {
    Object.assign(pen, { font: `${size * em}px system-ui, sans-serif`, fillStyle: ink, textAlign: align });
    pen.textBaseline = "middle";
    pen.fillText(text, x, y);
  };
  pen.clearRect(0, 0, width, height);
  return { pen, width, height, em, write };
}

export function message(canvas, text) {
  const { width, height, write } = begin(canvas);
  write(text, width / 2, height / 2, "center", 1);
}

function ticks([low, high], most) {
  const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const decimals = Math.max(0, -Math.floor(Math.log10(step))), found = [];
  for (let n = Math.ceil(low / step); n * step <= high + step / 1e6; n++) found.push([n * step, shown(n * step, decimals)]);
  return found;
}

/** Return limits in steps of 5 dB round the values, so that the axis seldom moves. */
export function levelRange(values, widest) {
  const known = values.filter((value) => value !== null);
  if (!known.length) return [-widest, 0];
  const top = 5 * Math.ceil((Math.max(...known) + 1) / 5), bottom = 5 * Math.floor((Math.min(...known) - 1) / 5);
  return [Math.max(top - widest, Math.min(bottom, top - 15)), top];
}

export function curves(canvas, xs, series, xRange, yRange, inks = COLORS) {
  const { pen, width, height, em, write } = begin(canvas);
  const left = 2.3 * em, right = width - 0.5 * em, top = 0.5 * em, bottom = height - 1.2 * em;
  const across = (x) => left + ((x - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
  const up = (y) => bottom - ((y - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);
  for (const [y, text] of ticks(yRange, Math.max(2, (bottom - top) / (2 * em)))) {
    pen.fillStyle = RULE;
    pen.fillRect(left, up(y), right - left, 1);
    write(text, left - 0.4 * em, up(y), "right");
  }
  for (const [x, text] of ticks(xRange, 7)) write(text, across(x), bottom + 0.75 * em);
  pen.save();
  pen.beginPath();
  pen.rect(left, top - 2, right - left + 2, bottom - top + 4);
  pen.clip();
  Object.assign(pen, { lineWidth: 0.11 * em, lineJoin: "bevel", lineCap: "round" });
  series.forEach((ys, index) => {
    pen.strokeStyle = inks[index % inks.length];
    pen.beginPath();
    ys.forEach((y, n) => {
      if (y === null) return;
      if (n === 0 || ys[n - 1] === null) pen.moveTo(across(xs[n]) - 0.5, up(y));
      pen.lineTo(across(xs[n]), up(y));
    });
    pen.stroke();
  });
  pen.restore();
}

export function constellations(canvas, inPhase, quadrature, titles) {
  const { pen, width, height, em, write } = begin(canvas);
  const count = titles.length, titleSize = count > 12 ? 0.75 : 1, gap = 0.6 * em, header = 1.5 * titleSize * em;
  const sideWith = (columns) => Math.min(width / columns - gap, height / Math.ceil(count / columns) - header);
  const columns = titles.map((_, n) => n + 1).reduce((best, next) => (sideWith(next) > sideWith(best) ? next : best));
  const side = sideWith(columns), dot = Math.max(1.5, Math.min(side / 95, 0.22 * em));
  titles.forEach((title, port) => {
    const x = ((port % columns) + 0.5) * (width / columns);
    const y = Math.floor(port / columns) * (side + header) + header + side / 2;
    const scale = side / 2 / CONSTELLATION_REACH;
    write(title, x, y - side / 2 - 0.45 * header, "center", titleSize, INK);
    pen.fillStyle = WELL;
    pen.fillRect(x - side / 2, y - side / 2, side, side);
    pen.fillStyle = RULE;
    pen.fillRect(x - side / 2, y, side, 1);
    pen.fillRect(x, y - side / 2, 1, side);
    pen.fillStyle = color(port);
    inPhase[port].forEach((i, n) => {
      const q = quadrature[port][n];
      if (i === null || q === null || Math.max(Math.abs(i), Math.abs(q)) > CONSTELLATION_REACH) return;
      pen.fillRect(x + i * scale - dot / 2, y - q * scale - dot / 2, dot, dot);
    });
  });
}

export function matrix(canvas, levels, rowNames, columnNames, axisNames, span) {
  const { pen, width, height, em, write } = begin(canvas);
  const left = 2.6 * em, bottom = height - 2 * em;
  const wide = (width - left) / columnNames.length, tall = bottom / rowNames.length;
  const peak = Math.max(...levels.flat().filter((level) => level !== null));
  const written = tall > 0.9 * em && wide > 1.8 * em;
  levels.forEach((row, r) => row.forEach((level, c) => {
    const strength = level === null ? 0 : Math.max(0, 1 + (level - peak) / span);
    pen.fillStyle = `hsl(${222 - 32 * strength} 80% ${10 + 58 * strength ** 2}%)`;
    pen.fillRect(left + c * wide, r * tall, wide - 1, tall - 1);
    if (written) write(shown(level, 0), left + (c + 0.5) * wide, (r + 0.5) * tall, "center", 0.75, strength > 0.75 ? WELL : INK);
  }));
  const everyRow = Math.ceil((0.8 * em) / tall), everyColumn = Math.ceil((1.3 * em) / wide);
  rowNames.forEach((name, r) => r % everyRow || write(name, left - 0.3 * em, (r + 0.5) * tall, "right", 0.75));
  columnNames.forEach((name, c) => c % everyColumn || write(name, left + (c + 0.5) * wide, bottom + 0.55 * em, "center", 0.75));
  write(axisNames[0], (left + width) / 2, height - 0.5 * em);
  pen.save();
  pen.rotate(-Math.PI / 2);
  write(axisNames[1], -bottom / 2, 0.5 * em);
  pen.restore();
}
