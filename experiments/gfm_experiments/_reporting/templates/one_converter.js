// The charts of one converter: all chosen agents together, over the zones.
const oneAgentAtATime = false;

function drawCharts(scenario, paths) {
  const all = (name) => paths.map((path) => path.signals[name]).filter(Boolean);
  const angles = span(all("theta"), 0, data.since === "clearing" ? scenario.bands.at(-1)[1] : 0, 0.2);
  const response = timeChart("response", all("theta"), angles, "θ (rad)");
  const phase = chart("phase", angles, span(all("delta_omega"), -0.01, 0.01, 0.002), "θ (rad)", "Δω (p.u.)");
  for (const [zone, low, high] of scenario.bands) {
    const fill = zones.get(zone)[0];
    shape(response.area, "rect", { y: response.y(high), height: response.y(low) - response.y(high), width: response.width, fill });
    shape(phase.area, "rect", { x: phase.x(low), width: phase.x(high) - phase.x(low), height: phase.height, fill });
  }
  for (const [zone, [fill, meaning]] of zones) {
    if (scenario.bands.some(([name]) => name === zone)) addKey(meaning, "rect", { width: 28, height: 12, fill });
  }
  for (const { signals: { theta, delta_omega }, index } of [...paths].reverse()) {
    response.line(theta, stroke(index));
    phase.line(delta_omega, stroke(index), theta);
    shape(phase.area, "circle", { cx: phase.x(theta[0]), cy: phase.y(delta_omega[0]), r: 3.5, fill: stroke(index).stroke });
  }
  shape(phase.area, "path", { d: `M${phase.x(scenario.equilibrium) - 7} ${phase.y(0)}h14m-7 -7v14`, stroke: "#000" });
  addKey("start", "circle", { cx: 20, cy: 6, r: 3.5 });
  addKey("equilibrium", "path", { d: "M14 6h12m-6 -6v12", stroke: "#000" });

  const voltages = all("grid_voltage").sort((a, b) => b.length - a.length);
  if (voltages.length) {
    timeChart("voltage", voltages, span(voltages, 0, 1, 0.05), "grid voltage (p.u.)").line(voltages[0], stroke(6));
  }
}
