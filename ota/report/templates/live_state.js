// Asks for the run's state ten times a second. Words reach the page as textContent only, so they stay text.

const PERIOD_MS = 100, RETRY_MS = 1000;
const PHASES = { waiting: "Waiting", searching: "Searching", locked: "Locked", ended: "Run ended", stopped: "Stopped", gone: "No run" };

export const element = (id) => document.getElementById(id);

export function make(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function put(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function drawHeading(state) {
  put("phase", PHASES[state.phase]);
  element("phase").className = state.phase;
  if (!state.ports) return;
  document.title = `${state.title} · ota live`;
  put("title", state.title);
  put("subtitle", state.subtitle);
  element("labels").replaceChildren(...state.labels.map((label) => make("span", label)));
}

/** Call drawPage(state, isOver) whenever there is a new state, and when the window changes. */
export function follow(drawPage) {
  let state = { phase: "waiting" };
  const isOver = () => state.phase === "ended" || state.phase === "stopped";

  function draw() {
    drawHeading(state);
    drawPage(state, isOver());
  }

  async function refresh() {
    const began = performance.now();
    const latest = await fetch("state").then((reply) => reply.json()).catch(() => ({ ...state, phase: "gone" }));
    if (isOver()) return;
    state = latest;
    draw();
    if (!isOver()) setTimeout(refresh, state.phase === "gone" ? RETRY_MS : began + PERIOD_MS - performance.now());
  }

  // The server answers this when the run ends, so a tab whose timers are slowed down hears of it too.
  async function awaitEnd() {
    const last = await fetch("end", { cache: "no-store" }).then((reply) => reply.json()).catch(() => null);
    if (last) state = last;
    draw();
  }

  addEventListener("resize", draw);
  refresh();
  awaitEnd();
}
