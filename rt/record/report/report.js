"use strict";
// Draws the report's plots from the JSON in #data. All time plots share one zoom.

const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#1f6feb", "#e8710a", "#1a9e6b", "#a347d1", "#d1345b", "#0aa3b8", "#8a6d1d"];
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "toImage"]] };
const EVENTS = {
  trip: { colour: "#c22f2f", sign: "trip", dash: "solid" },
  mark: { colour: "#157f4b", sign: "▼", dash: "dash" },
  change: { colour: "#9a6700", sign: "Δ", dash: "dot" },
  override: { colour: "#a347d1", sign: "held" },
};
const MOST_SIGNS = 150; // of one kind
const timePlots = [];
const fullRange = () => [0, data.duration || 1];
let range = fullRange();

// Plotly reads tags in its labels.
const asText = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;");

const typeset = (unit) => unit.replace("degC", "°C").replaceAll("^2", "²").replaceAll("^3", "³").replaceAll("*", "·");

function unpack({ base, data: text }, [scale, offset] = [1, 0]) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return Float64Array.from(new Float32Array(bytes.buffer), (each) => (each + base) * scale + offset);
}

function addCard(parent, title, note) {
  const card = parent.appendChild(document.createElement("section"));
  card.className = "card";
  const heading = card.appendChild(document.createElement("h2"));
  heading.textContent = title;
  heading.appendChild(document.createElement("small")).textContent = note;
  return card.appendChild(Object.assign(document.createElement("div"), { className: "plot" }));
}

function layout(xaxis, yaxis) {
  const axis = { gridcolor: "#edf0f3", zerolinecolor: "#d5dae0", automargin: true, hoverformat: ".5~r" };
  return {
    margin: { l: 52, r: 8, t: 26, b: 30 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#5c6877" },
    colorway: COLOURS,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, exponentformat: "e", ...yaxis },
  };
}

// One standard deviation each way, as a closed shape for each stretch without a gap.
function band(line, x, y, colour) {
  const spread = data.signals[`${line.signal}_std`];
  const times = unpack(spread.times), widths = unpack(spread.values, [line.convert[0], 0]);
  const shape = { x: [], y: [] };
  let stretch = [], at = 0;
  const close = () => {
    for (const [time, value, width] of stretch) { shape.x.push(time); shape.y.push(value + width); }
    for (const [time, value, width] of stretch.reverse()) { shape.x.push(time); shape.y.push(value - width); }
    if (stretch.length) { shape.x.push(null); shape.y.push(null); }
    stretch = [];
  };
  x.forEach((time, index) => {
    while (at + 1 < times.length && times[at + 1] <= time) at++;
    if (Number.isFinite(y[index] + widths[at])) stretch.push([time, y[index], widths[at]]);
    else close();
  });
  close();
  return { ...shape, mode: "none", fill: "toself", fillcolor: `${colour}26`, showlegend: false, hoverinfo: "skip", legendgroup: line.signal };
}

function lineStyle(name, colours, alone) {
  if (name.startsWith("plant.") && alone) return { color: "#1b2430", width: 1.2 };
  if (/set_?point|demand|target/.test(name) && alone) return { color: "#7d8896", width: 1.4, dash: "dash" };
  const truth = name.startsWith("plant.");
  const kind = truth ? "truths" : "others";
  return { color: COLOURS[colours[kind]++ % COLOURS.length], width: 1.5, dash: truth ? "dot" : "solid" };
}

// A line for each event, under a sign that tells of it on hover. Events that crowd share one.
function markEvents() {
  const groups = [], latest = {};
  for (const event of data.events) {
    const group = latest[event.kind];
    if (group && event.time - group.time < data.duration / MOST_SIGNS) Object.assign(group, { end: event.end }).texts.push(event.text);
    else groups.push(latest[event.kind] = { ...event, texts: [event.text] });
  }
  const shapes = groups.map(({ kind, time, end }) => {
    const { colour, dash } = EVENTS[kind], whole = { x0: time, x1: end ?? time, yref: "paper", y0: 0, y1: 1 };
    if (end === undefined) return { ...whole, type: "line", line: { color: colour, width: kind === "trip" ? 1.5 : 1, dash } };
    return { ...whole, type: "rect", layer: "below", fillcolor: `${colour}18`, line: { width: 0 } };
  });
  const annotations = groups.map(({ kind, time, texts }) => ({
    x: time, y: 1, yref: "paper", xanchor: "left", yanchor: "top", showarrow: false, borderpad: 1, yshift: kind === "mark" ? 0 : -12, font: { color: EVENTS[kind].colour, size: 10 },
    text: kind === "mark" && groups.length <= 12 ? asText(texts[0].length > 18 ? `${texts[0].slice(0, 17)}…` : texts[0]) : EVENTS[kind].sign,
    hovertext: [`${kind} at ${time.toFixed(3)} s`, ...texts.slice(0, 8).map(asText), ...(texts.length > 8 ? ["…"] : [])].join("<br>"),
  }));
  return { shapes, annotations };
}

function drawPanel(panel) {
  const colours = { truths: 0, others: 0 }, traces = [];
  const truths = panel.lines.filter((line) => line.signal.startsWith("plant.")).length;
  const targets = panel.lines.filter((line) => /set_?point|demand|target/.test(line.signal)).length;
  let names = [], thinned = false, allZero = true;
  for (const line of panel.lines) {
    const signal = data.signals[line.signal];
    let x = unpack(signal.times), y = unpack(signal.values, line.convert);
    const held = x.length === 1 || signal.names?.length;
    if (held) [x, y] = [[...x, Math.max(data.duration, x.at(-1))], [...y, y.at(-1)]];
    const alone = line.signal.startsWith("plant.") ? truths === 1 : targets === 1 && panel.lines.length > 1;
    const style = lineStyle(line.signal, colours, alone);
    if (line.spread) traces.unshift(band(line, x, y, style.color));
    const name = line.signal.replace(/^plant\.(.*)/, "$1 (true)");
    traces.push({ x, y, name: asText(name), mode: "lines", legendgroup: line.signal, line: { ...style, shape: held ? "hv" : "linear" } });
    if (signal.names?.length) names = signal.names;
    allZero &&= y.every((value) => !value);
    thinned ||= signal.thinned;
  }
  const unit = ["", "1"].includes(panel.unit) ? "" : typeset(panel.unit);
  const plot = addCard(document.getElementById("panels"), panel.title, unit);
  if (thinned) plot.previousSibling.title = "Thinned to each stretch's lowest and highest value; 'crankloop plot' shows all.";
  const states = names.length ? { tickvals: [...names.keys()], ticktext: names.map(asText), range: [-0.3, names.length - 0.7] } : {};
  const span = panel.span ?? (allZero ? [-0.1, 1.1] : undefined);
  const axes = layout({ range: [...range], ticksuffix: " s", hoverformat: ".3f" }, { range: span && [...span], ...states });
  Plotly.newPlot(plot, traces, { ...axes, ...markEvents() }, { ...CONFIG, doubleClick: "autosize" });
  timePlots.push(plot);
  plot.on("plotly_relayout", (change) => {
    if (change["xaxis.autorange"]) zoom(fullRange());
    else if ("xaxis.range[0]" in change) zoom([change["xaxis.range[0]"], change["xaxis.range[1]"]]);
  });
}

function zoom(wanted) {
  range = wanted;
  for (const plot of timePlots) Plotly.relayout(plot, { "xaxis.range": [...range] });
}

// A table over two axes, under the points at which there was data.
function drawMap(plot, chart) {
  const cells = { type: "contour", x: chart.x, y: chart.y, z: chart.cells, colorscale: "Viridis", ncontours: 16, line: { width: 0.3 }, colorbar: { thickness: 10, outlinewidth: 0 } };
  const seen = { ...chart.data, mode: "markers", name: "data", hoverinfo: "skip", marker: { size: 3, color: "#fff", line: { color: "#1b2430", width: 0.4 } } };
  const axis = (text, points) => ({ title: { text: asText(text), standoff: 6 }, range: [points[0], points.at(-1)] });
  plot.style.height = "320px";
  Plotly.newPlot(plot, [cells, seen], { ...layout(axis(chart.x_label, chart.x), axis(chart.y_title, chart.y)), hovermode: "closest" }, CONFIG);
}

function drawChart(chart) {
  const plot = addCard(document.getElementById("charts"), chart.title, chart.y_label ?? "");
  if (chart.kind === "map") return drawMap(plot, chart);
  const x = chart.x.map((each) => (typeof each === "string" ? asText(each) : each));
  const kinds = { bar: { type: "bar" }, points: { mode: "markers", marker: { size: x.length > 200 ? 3 : 6 } } };
  const kind = kinds[chart.kind] ?? { mode: "lines", line: { width: 1.5 } };
  // The series named in `points` are data, drawn under the others' lines.
  const dots = { ...kinds.points, zorder: -1, marker: { ...kinds.points.marker, color: "#7d8896" } };
  const traces = Object.entries(chart.series).map(([name, y]) => ({ ...(chart.points?.includes(name) ? dots : kind), x, y, name: asText(name) }));
  const few = chart.kind === "bar" && x.length <= 16 ? { type: "category" } : chart.log_x ? { type: "log", dtick: 1, minor: { showgrid: true } } : {};
  Plotly.newPlot(plot, traces, layout({ title: { text: asText(chart.x_label ?? ""), standoff: 6 }, ...few }, {}), CONFIG);
}

function addPicker() {
  const picker = document.getElementById("picker");
  const select = picker.appendChild(document.createElement("select"));
  select.add(new Option("Plot another signal…", ""));
  for (const name of Object.keys(data.signals).sort()) select.add(new Option(name, name));
  select.onchange = () => {
    const signal = select.value;
    drawPanel({ title: signal, unit: data.signals[signal].unit, lines: [{ signal, convert: [1, 0] }] });
    select.value = "";
    window.dispatchEvent(new Event("resize"));
  };
  picker.append("Drag in a plot to zoom all of them; double-click to go back.");
}

if (data.signals) {
  data.panels.forEach(drawPanel);
  addPicker();
}
data.charts.forEach(drawChart);
// Each plot was sized before the next one narrowed its column.
document.querySelectorAll(".plot").forEach((plot) => Plotly.Plots.resize(plot));
