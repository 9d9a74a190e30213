"use strict";
// Names are the users' own, so text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const zones = new Map(data.zones);
const STEP = 0.02;
const hidden = new Set();

function shape(parent, tag, attributes, text) {
  const node = document.createElementNS(byId("phase").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

function stroke(index) {
  const dashes = ["", "7 3", "2 2"];
  return {
    fill: "none",
    stroke: data.colours[index % data.colours.length],
    "stroke-width": 2,
    "stroke-dasharray": dashes[index % dashes.length],
  };
}

const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);

function ticks([low, high]) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = [1, 2, 5, 10].map((k) => k * unit).find((size) => (high - low) / size <= 8);
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) values.push(+(k * step).toPrecision(6));
  return values;
}

function sortBy(heading) {
  const descending = heading.getAttribute("aria-sort") === "ascending";
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const body = byId("leaderboard").tBodies[0];
  const key = (row) => row.cells[heading.cellIndex].dataset.key;
  const order = heading.classList.contains("text") ? (a, b) => a.localeCompare(b) : (a, b) => a - b;
  const compare = (a, b) => (a === "") - (b === "") || (descending ? -1 : 1) * order(a, b);
  body.append(...[...body.rows].sort((a, b) => compare(key(a), key(b))));
}

function drawRegrets() {
  const rows = data.regrets
    .map((regrets, index) => ({ regrets, index, name: data.agents[index] }))
    .filter((row) => row.regrets.length && row.name !== "oracle");
  if (!rows.length) return byId("regret-section").remove();
  const svg = byId("regret"), height = 32 * rows.length;
  const highest = Math.max(1, Math.ceil(2 * Math.log10(Math.max(1, ...rows.map((row) => row.regrets.at(-1))))) / 2);
  const position = scale([-3, highest], 190, 1180);
  const x = (regret) => position(Math.log10(Math.max(regret, 1e-3)));
  svg.setAttribute("viewBox", `0 0 1200 ${height + 42}`);
  for (let power = -3; power <= highest; power++) {
    shape(svg, "line", { x1: position(power), x2: position(power), y2: height, stroke: "#e1e5e9" });
    shape(svg, "text", { x: position(power), y: height + 16, "text-anchor": "middle" }, +`1e${power}`);
  }
  shape(svg, "text", { x: 685, y: height + 36, "text-anchor": "middle" }, "regret");
  rows.forEach(({ regrets, index, name }, row) => {
    const y = 32 * row + 16, colour = stroke(index).stroke;
    const at = (share) => x(regrets[Math.round(share * (regrets.length - 1))]);
    shape(svg, "text", { x: 175, y: y + 4, "text-anchor": "end" }, name.length > 26 ? `…${name.slice(-25)}` : name);
    regrets.forEach((regret, k) => {
      shape(svg, "circle", { cx: x(regret), cy: y - 8 + ((k * 0.618) % 1) * 16, r: 2.5, fill: colour, opacity: 0.5 });
    });
    const box = `M${at(0.25)} ${y - 11}H${at(0.75)}v22H${at(0.25)}zM${at(0.5)} ${y - 11}v22`;
    shape(svg, "path", { d: box, fill: "none", stroke: "#1c2127" });
  });
}

// Draws axes, and returns the clipped plot area with its two scales.
function chart(svg, xRange, yRange, xLabel, yLabel) {
  const [left, top, width, height] = [62, 8, 520, 330];
  svg.replaceChildren();
  svg.setAttribute("viewBox", "0 0 600 382");
  const x = scale(xRange, 0, width), y = scale(yRange, height, 0);
  const area = shape(svg, "svg", { x: left, y: top, width, height });
  shape(svg, "rect", { x: left, y: top, width, height, fill: "none", stroke: "#8a939c" });
  for (const tick of ticks(xRange)) shape(svg, "text", { x: left + x(tick), y: 354, "text-anchor": "middle" }, tick);
  for (const tick of ticks(yRange)) shape(svg, "text", { x: left - 5, y: top + y(tick) + 4, "text-anchor": "end" }, tick);
  shape(svg, "text", { x: left + width / 2, y: 375, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { transform: "translate(12 173) rotate(-90)", "text-anchor": "middle" }, yLabel);
  return { area, x, y, width, height };
}

function drawScenario() {
  const scenario = data.scenarios[byId("scenario").selectedIndex];
  const paths = scenario.paths.map((path, index) => path && { ...path, index }).filter(Boolean);
  const visible = paths.filter((path) => !hidden.has(path.index));
  const range = (name, low, high, margin) => {
    const values = visible.flatMap((path) => path[name]);
    return [Math.min(low, ...values) - margin, Math.max(high, ...values) + margin];
  };
  const angles = range("theta", 0, scenario.bands.at(-1)[1], 0.2);
  const response = chart(byId("response"), [0, 2], angles, "time after clearing (s)", "θ (rad)");
  const phase = chart(byId("phase"), angles, range("omega", -0.01, 0.01, 0.002), "θ (rad)", "Δω (p.u.)");
  for (const [zone, low, high] of scenario.bands) {
    const fill = zones.get(zone)[0];
    shape(response.area, "rect", { y: response.y(high), height: response.y(low) - response.y(high), width: response.width, fill });
    shape(phase.area, "rect", { x: phase.x(low), width: phase.x(high) - phase.x(low), height: phase.height, fill });
  }
  for (const { theta, omega, index } of visible.reverse()) {
    for (const [{ area, x, y }, points] of [
      [response, theta.map((angle, k) => [k * STEP, angle])],
      [phase, theta.map((angle, k) => [angle, omega[k]])],
    ]) {
      const pixels = points.map(([across, up]) => [x(across), y(up)]);
      shape(area, "polyline", { points: pixels.join(" "), ...stroke(index) });
      shape(area, "circle", { cx: pixels[0][0], cy: pixels[0][1], r: 3.5, fill: stroke(index).stroke });
    }
  }
  shape(phase.area, "path", { d: `M${phase.x(scenario.equilibrium) - 7} ${phase.y(0)}h14m-7 -7v14`, stroke: "#000" });

  const value = (name, digits = 3) => scenario.values[name].toFixed(digits);
  byId("conditions").textContent =
    `Fault of ${value("fault_duration")} s at ${value("fault_voltage")} p.u., then ${value("post_fault_voltage")} p.u. ` +
    `with a phase jump of ${value("phase_jump")} rad. X = ${value("reactance")}, P₀ = ${value("p_ref")} p.u. ` +
    "Dots mark the clearing.";
  byId("agents").replaceChildren(...paths.map(agentSwitch));
}

function agentSwitch({ index, score, recovered }) {
  const label = document.createElement("label"), box = document.createElement("input");
  Object.assign(box, { type: "checkbox", checked: !hidden.has(index) });
  box.addEventListener("change", () => {
    if (box.checked) hidden.delete(index);
    else hidden.add(index);
    drawScenario();
  });
  label.append(box);
  shape(shape(label, "svg", {}), "path", { d: "M0 6h28", ...stroke(index) });
  label.append(`${data.agents[index]}: ${score}${recovered ? "" : " (not recovered)"}`);
  return label;
}

for (const heading of byId("leaderboard").tHead.rows[0].cells) {
  heading.addEventListener("click", () => sortBy(heading));
}
for (const [fill, meaning] of zones.values()) {
  const entry = byId("zones").appendChild(document.createElement("span"));
  shape(shape(entry, "svg", {}), "rect", { width: 28, height: 12, fill });
  entry.append(meaning);
}
data.scenarios.forEach(({ name, values, lost }, number) => {
  const label = `${number}: ${name || `${Math.round(1000 * values.fault_duration)} ms`}`;
  byId("scenario").add(new Option(label + (lost ? " (nobody recovers)" : "")));
});
byId("scenario").addEventListener("change", drawScenario);
drawRegrets();
drawScenario();
