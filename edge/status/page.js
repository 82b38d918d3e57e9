"use strict";
// All text goes in as text nodes, because names and reasons come from users' files and from devices.

const POLL_MS = 500;
const SILENT_MS = 2500;
const TREND_S = 120;
const MODES = {
  waiting: ["warn", "Not regulating yet. Nothing is being sent."],
  shadow: ["info", "Setpoints are computed, and nothing is written to any device."],
  control: ["good", "Regulating."],
  degraded: ["warn", "Regulating, with part of the site unavailable."],
  hold: ["warn", "The last setpoints are being held."],
  fallback: ["bad", "Not regulating. Unless something else commands them, the inverters return to droop alone."],
};
const STANDING_BY = ["good", "The site is on the grid, so nothing needs regulating. Control starts when it islands."];
const QUALIFIED = {
  "standing by": ["info", "Running gensets hold all that it would regulate. It takes over when they stop."],
  "not regulating": ["warn", "Gensets may be holding all that it would regulate, so the inverters are on droop alone."],
  limited: ["warn", "An inverter's limit or state of charge keeps it from its share."],
};
const RESYNC = { steering: "synchronising" };
const AXES = ["frequency", "voltage"];
const TONES = { normal: "info", warning: "warn", critical: "bad" };

const byId = (id) => document.getElementById(id);
const fixed = (value, digits, unit) => (value === null ? "–" : `${value.toFixed(digits)} ${unit}`.trim());

function node(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

// Leaving unchanged content alone keeps a selection alive, and screen readers quiet.
function fill(id, ...children) {
  const fresh = node("div", "", ...children);
  if (byId(id).innerHTML !== fresh.innerHTML) byId(id).replaceChildren(...fresh.childNodes);
}

// A section with nothing to show is hidden.
function fillSection(id, children) {
  byId(id).closest("section").hidden = children.length === 0;
  fill(id, ...children);
}

function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

const describe = (event) => [event.name, event.der].filter(Boolean).join(" at ") + (event.detail ? `: ${event.detail}` : "");

// The controller's clock, as in its log, in the viewer's time zone.
function clock(unixS) {
  const moment = new Date(1000 * unixS);
  const today = moment.toDateString() === new Date().toDateString();
  const day = today ? "" : `${moment.toLocaleDateString([], { month: "short", day: "numeric" })} `;
  return day + moment.toLocaleTimeString([], { hourCycle: "h23" });
}

function eventRow(event) {
  return node("li", TONES[event.level],
    node("b", "", describe(event)), " ", node("span", "quiet", `since ${clock(event.unix_s)}`),
    node("p", "", `${event.cause} `, node("b", "", "Next step: "), event.next_step));
}

// Paths by their class, in a box from -1 at the top to 1 at the bottom, with a dashed line at 0.
function chart(width, paths, yLabels, xLabels) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("viewBox", `0 -1 ${width} 2`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const [className, d] of [["nominal", `M0 0H${width}`], ...paths]) {
    const path = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
    path.setAttribute("class", className);
    path.setAttribute("d", d);
  }
  const labels = (className, texts) => node("div", className, ...texts.map((text) => node("span", "", text)));
  return node("div", "trend", labels("y", yLabels), svg, labels("x", xLabels));
}

function drawTrend(id, points, nominal, least) {
  const reach = Math.max(least, ...points.map(([, value]) => 1.1 * Math.abs((value ?? nominal) - nominal)));
  let line = "";
  let previous = null;
  for (const [age, value] of points.filter(([age]) => age <= TREND_S)) {
    const joined = previous !== null && previous - age < 3;
    if (value !== null) line += `${joined ? "L" : "M"}${TREND_S - age} ${(nominal - value) / reach}h0`;
    previous = value === null ? null : age;
  }
  const levels = [nominal + reach, nominal, nominal - reach].map((level) => level.toFixed(3));
  fill(id, chart(TREND_S, [["values", line]], levels, ["2 min ago", "now"]));
}

function responseCard(der, responses) {
  const words = AXES.map((axis) => {
    const response = responses.find((each) => each.axis === axis);
    return node("p", response ? axis : "quiet", `${axis}: ${response?.text ?? "not yet known"}`);
  });
  if (responses.length === 0) return node("div", "", node("b", "", der.name), ...words);
  const points = responses.flatMap((response) => response.points);
  const endS = Math.max(...points.map(([time]) => time));
  const reach = Math.ceil(Math.max(1, ...points.map(([, value]) => value - 1)));
  const paths = responses.map(({ axis, points }) => [axis, `M${points.map(([time, value]) => [time, (1 - value) / reach]).join("L")}`]);
  const levels = [1 + reach, 1, 1 - reach].map((level) => `${100 * level} %`);
  const times = [0, endS / 2, endS].map((time) => fixed(time, 1, "s"));
  return node("div", "", node("b", "", der.name), chart(endS, paths, levels, times), ...words);
}

// A cell is a list of nodes: mostly a value, and smaller lines below it.
const cell = (value, tone, ...below) => [node("span", tone, value), ...below.filter(Boolean).map((line) => node("small", "", line))];
const powerCell = (p, q) => cell(fixed(p, 1, "kW"), "", q !== null && fixed(q, 1, "kvar"));
const nameCell = (name, below) => [name, node("small", "", below)];

function sourceCells(source) {
  const { loading_pu: loading } = source;
  const bar = Object.assign(document.createElement("meter"), { low: 0.9, high: 0.999, optimum: 0, value: loading ?? 0 });
  return { Loading: loading === null ? ["–"] : [...cell(fixed(100 * loading, 0, "%"), ""), bar], Power: powerCell(source.p_kw, source.q_kvar) };
}

const busCells = (place) => ({
  Frequency: cell(fixed(place.frequency_hz, 3, "Hz"), ""),
  Voltage: cell(fixed(place.voltage_v, 0, "V"), "", place.voltage_pu !== null && fixed(place.voltage_pu, 3, "pu")),
});

function measurementCell(measurement) {
  if (measurement === null) return cell("None", "quiet");
  const { usable, age_s: age, by, problem, resolution } = measurement;
  const silent = age === null || age > 1 + measurement.refresh_s;
  const read = age === null ? "" : `, read ${age > 2 ? span(age) : fixed(1000 * age, 0, "ms")} ago`;
  return cell(usable ? "OK" : silent ? "Silent" : "Not used", usable ? "good" : "bad", by + read, problem ?? resolution);
}

function derCells(der, withBattery) {
  const { online, problem, writes, failures } = der.inverter;
  return {
    Inverter: nameCell(der.name, `${der.rating_kva} kVA`),
    ...sourceCells(der),
    Setpoint: powerCell(der.p_set_kw, der.q_set_kvar),
    ...busCells(der),
    ...(withBattery && { Battery: cell(fixed(der.soc_pct, 0, "%"), "", ...der.notes) }),
    Measurement: measurementCell(der.measurement),
    Link: cell(online ? "OK" : "Offline", online ? "good" : "bad", problem ?? `${writes} writes, ${failures} failures`),
  };
}

function gensetCells(genset) {
  const held = AXES.filter((axis) => genset.holds[axis]).join(", ");
  const modes = ["governor", "regulator"].map((key) => `${key}: ${genset[key] ?? "not stated"}`);
  return {
    Genset: nameCell(genset.name, `${genset.rating_kva} kVA`),
    State: cell(genset.state, { running: "good", stopped: "quiet", unknown: "warn" }[genset.state], genset.running === null && "taken to be running"),
    ...sourceCells(genset),
    "Holds f or V": cell(held || "neither", "", ...modes),
    Measurement: measurementCell(genset.measurement),
  };
}

const meterCells = (meter) => ({ Place: nameCell(meter.name, meter.role), ...busCells(meter), Measurement: measurementCell(meter.measurement) });

// Each row has its cells by their heading.
function drawTable(id, rows) {
  const head = node("tr", "", ...Object.keys(rows[0] ?? {}).map((label) => node("th", "", label)));
  const body = rows.map((cells) => node("tr", "", ...Object.entries(cells).map(([label, children]) => {
    const element = node("td", "", ...children);
    element.dataset.label = label;
    return element;
  })));
  fillSection(id, rows.length ? [node("thead", "", head), node("tbody", "", ...body)] : []);
}

function changeRow(change) {
  const [tone, verb] = { mode: ["", "Mode "], order: ["", "Order "], raised: [TONES[change.level], "Raised "], cleared: ["good", "Cleared "] }[change.kind];
  const when = node("span", "", clock(change.unix_s), node("small", "", `${span(change.age_s)} ago`));
  const advice = change.kind === "raised" ? [node("small", "", `${change.cause} Next step: ${change.next_step}`)] : [];
  return node("li", "", when, node("span", tone, verb + describe(change), ...advice));
}

function draw({ status, trend, responses }) {
  const onGrid = status.standing_by && !status.qualifier;
  const [tone, meaning] = onGrid ? STANDING_BY : QUALIFIED[status.qualifier] ?? MODES[status.mode];
  const mode = onGrid ? "standing by" : [status.mode, status.qualifier].filter(Boolean).join(", ");
  const recorder = status.recorder;
  const recording = recorder === null || recorder.problem ? "not recording" : "recording";
  document.title = `${mode} · ${status.site}`;
  byId("state").className = tone;
  fill("site", status.site);
  fill("about", `akooc ${status.version} · algorithm ${status.law} · ${Math.round(1000 * status.period_s)} ms period · `
    + `up ${span(status.uptime_s)} · in this mode ${span(status.mode_age_s)} · ${recording}`);
  fill("mode", mode);
  fill("meaning", status.qualifier && status.mode === "shadow" ? MODES.shadow[1] : meaning);
  const listed = status.events.some((event) => describe(event) === status.reason);
  fill("reason", status.reason && !listed ? `Reason: ${status.reason}` : "");
  const rank = (event) => Object.keys(TONES).indexOf(event.level);
  fill("events", ...[...status.events].sort((a, b) => rank(b) - rank(a)).map(eventRow));
  fill("frequency", fixed(status.frequency_hz, 3, "Hz"));
  fill("voltage", fixed(status.voltage_pu, 3, "pu"));
  const ordered = Object.fromEntries(status.orders.map((order) => [order.key, order.value]));
  drawTrend("frequency-trend", trend.map(([at, hz]) => [status.uptime_s - at, hz]), ordered.frequency_hz ?? status.nominal_hz, 0.1);
  drawTrend("voltage-trend", trend.map(([at, , pu]) => [status.uptime_s - at, pu]), ordered.voltage_pu ?? 1, 0.02);
  fillSection("orders", status.orders.map((order) => node("li", "", node("b", "", `${order.key} = ${order.value}`), " ",
    node("span", "quiet", `from ${order.origin}${order.key === "resync" ? `: ${RESYNC[status.resync] ?? status.resync}` : ""}`))));
  const withBattery = status.ders.some((der) => der.soc_pct !== null || der.notes.length);
  drawTable("ders", status.ders.map((der) => derCells(der, withBattery)));
  drawTable("gensets", status.gensets.map(gensetCells));
  drawTable("meters", status.meters.map(meterCells));
  fillSection("responses", responses ? status.ders.map((der, i) => responseCard(der, responses.filter((each) => each.der === i))) : []);
  fill("recent", ...status.recent.map(changeRow));
}

let latest = null;
let heardAt = Date.now(); // not performance.now(), which stands still while a laptop sleeps

function markStale() {
  const silentMs = Math.abs(Date.now() - heardAt);
  let message = "";
  if (silentMs > SILENT_MS) message = `No answer from the controller for ${span(silentMs / 1000)}.`;
  else if (latest?.stale) message = `The controller has run no cycle for ${span(latest.cycle_age_s)}.`;
  fill("stale", message && `STALE. ${message} The values below are old.`);
  byId("stale").hidden = !message;
  document.body.classList.toggle("stale", Boolean(message));
  if (message) document.title = `STALE · ${latest?.site ?? "akooc"}`;
}

async function poll() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(2 * SILENT_MS) });
    const page = await response.json();
    draw(page);
    [latest, heardAt] = [page.status, Date.now()];
  } catch {
    // Silence is reported by markStale.
  }
  markStale();
  setTimeout(poll, POLL_MS);
}

setInterval(markStale, POLL_MS);
poll();
