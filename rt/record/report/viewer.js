// The viewer's charts and controls. All charts share one view of time, and two cursors.

const COLOURS = ["#1f6feb", "#e8710a", "#1a9e6b", "#a347d1", "#d1345b", "#0aa3b8", "#8a6d1d", "#5c6877"];
const SHADES = [[0, 0], [255, 0.55], [0, 0.5], [150, 0.7]]; // towards which grey, and how far
const MOST_EVENT_ROWS = 500;
const byId = (id) => document.getElementById(id);
const layers = data.layers, units = new Map(data.units), alignments = new Map(data.alignments);
const names = new Set(layers.flatMap((layer) => layer.signals.map((signal) => signal.key)));
const charts = new Set();
let view = [0, 1], cursors = [null, null], moved = 0, hover = null, selection = null, events = [], steered = null, planned = false;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

const typeset = (unit) => (unit === "1" ? "" : unit.replace("degC", "°C").replaceAll("^2", "²").replaceAll("^3", "³").replaceAll("*", "·"));

function swatch(parent, colour) {
  add(parent, "i", { className: "swatch" }).style.color = colour;
}

const shade = (colour, [grey, share]) => colour.replace(/\w\w/g, (hex) => Math.round(parseInt(hex, 16) * (1 - share) + grey * share).toString(16).padStart(2, "0"));

class Line {
  // It is shown in `unit` if its own converts to that.
  constructor(layer, signal, unit) {
    const [own, wanted] = [units.get(signal.unit), units.get(unit)];
    const converts = own && wanted && own[0] === wanted[0] && signal.unit !== unit;
    Object.assign(this, { layer, signal, unit: converts ? unit : signal.unit });
    this.scale = converts ? own[1] / wanted[1] : 1;
    this.offset = converts ? (own[2] - wanted[2]) / wanted[1] : 0;
  }
  get samples() { return this.signal.samples; }
  get shift() { return this.layer.shift; }
  get end() { return this.layer.span[1] + this.layer.shift; }
  valueAt(time) { return time > this.end + 5e-10 ? NaN : this.samples.heldAt(time - this.shift) * this.scale + this.offset; }

  // A state's name, or enough digits to show what moves on top of a large value.
  text(value) {
    const { low, high } = this.samples.extremes ??= this.samples.range(0, this.samples.values.length);
    const more = high > low ? Math.floor(Math.log10(Math.abs(value / this.scale) / (high - low))) : 3;
    return this.signal.states.find(([each]) => Math.abs(each - value) < 1e-6)?.[1] ?? number(value, 6 + Math.min(Math.max(more, 0), 8));
  }
}

class Difference extends Line {
  constructor(line, other) {
    super(line.layer, { name: line.signal.name, unit: line.unit, states: [] }, line.unit);
    Object.assign(this, { line, other, colour: line.colour, label: `${line.layer.label} − ${other.layer.label}` });
  }
  get shift() { return 0; }
  get end() { return Math.min(this.line.end, this.other.end); }
  get samples() {
    const { line, other } = this, shifts = `${line.shift} ${other.shift}`;
    if (!(line.samples?.isWhole && other.samples?.isWhole)) return undefined;
    if (this.shifts !== shifts) [this.shifts, this.kept] = [shifts, subtract(line, other)];
    return this.kept;
  }
}

function linesOf(name, unit) {
  const found = layers.flatMap((layer) => layer.signals.filter((signal) => signal.key === name).map((signal) => [layer, signal]));
  return found.map(([layer, signal]) => new Line(layer, signal, unit || found[0][1].unit));
}

const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) target.chart.visible = isIntersecting;
  redraw();
}, { rootMargin: "200px" });

class Chart {
  constructor(className, before) {
    this.card = Object.assign(document.createElement("section"), { className: `card chart ${className}`, chart: this });
    byId("charts-in-time").insertBefore(this.card, before);
    this.head = add(this.card, "div", { className: "row" });
    this.heading = add(this.head, "h2");
    this.note = add(this.head, "span", { className: "note" });
    this.canvas = add(this.card, "canvas");
    this.table = add(add(this.card, "div", { className: "values" }), "table");
    this.lines = [];
    charts.add(this);
    watcher.observe(this.card);
  }
  closable() { add(this.head, "button", { textContent: "×", ariaLabel: "Close", onclick: () => this.close() }); }
  close() { charts.delete(this); watcher.unobserve(this.card); this.card.remove(); this.below?.close(); }
  get shown() { return this.lines.filter((line) => !line.off && !line.layer.off && line.samples); }

  name(title, unit) {
    this.heading.textContent = title;
    add(this.heading, "small", { textContent: typeset(unit) });
  }

  listLines(unit) {
    this.table.replaceChildren();
    const head = this.table.insertRow(), several = new Set(this.lines.map((line) => line.signal.name)).size > 1;
    add(head, "th");
    this.columns = [0, 1, 2].map(() => add(head, "th", { className: "number" }));
    for (const line of this.lines) {
      const row = this.table.insertRow(), cell = add(row, "td", { title: line.signal.comment ?? "" });
      const parts = [(several || layers.length === 1) && line.signal.name, layers.length > 1 && (line.label ?? line.layer.label)];
      swatch(cell, line.colour);
      cell.append(parts.filter(Boolean).join(" · "), typeset(line.unit) === typeset(unit) ? "" : ` [${typeset(line.unit) || "no unit"}]`);
      cell.onclick = () => { line.off = row.classList.toggle("off"); redraw(); };
      line.cells = [0, 1, 2].map(() => add(row, "td", { className: "number" }));
    }
    redraw();
  }

  // At the cursors, with the pointer in place of one that is not set; else the extremes in view.
  showValues() {
    const [a, b] = [cursors[0] ?? hover, cursors[1] ?? (cursors[0] === null ? null : hover)];
    const heads = a === null ? ["Lowest", "Highest", "Range"] : [cursors[0] === null ? `${Number(a.toFixed(6))} s` : "A", ...(b === null ? ["", ""] : ["B", "B − A"])];
    heads.forEach((text, at) => { this.columns[at].textContent = text; });
    for (const line of this.lines.filter((each) => each.samples)) {
      let pair = [a, b].map((time) => (time === null ? NaN : line.valueAt(time)));
      if (a === null) {
        const { low, high } = line.samples.range(...inView(line, view));
        pair = [low, high].map((each) => (low <= high && line.end >= view[0] ? each * line.scale + line.offset : NaN));
      }
      [line.text(pair[0]), line.text(pair[1]), number(pair[1] - pair[0], 5)].forEach((text, at) => { line.cells[at].textContent = heads[at] && text; });
    }
  }

  update() {
    const signals = this.lines.flatMap((line) => (line.other ? [line.line.signal, line.other.signal] : [line.signal]));
    signals.forEach((signal) => load(signal, redraw));
    const lost = signals.some((signal) => signal.lost), waiting = signals.some((signal) => !signal.samples?.isWhole);
    const remark = this.draw();
    this.note.textContent = lost ? `Only an outline: the samples are in ${data.folder}/, which is not beside this page` : waiting ? "Loading the samples…" : remark ?? "";
    this.card.dataset.state = waiting ? "outline" : "whole";
    this.showValues();
  }
}

class TimeChart extends Chart {
  constructor(className, before) {
    super(className, before);
    steer(this);
  }
  draw() {
    const lines = this.shown, states = lines.every((line) => line.signal.states.length) && lines[0]?.signal.states;
    const axes = frame(this.canvas, view, valueRange(lines, view), " s", states || null);
    drawEvents(axes, events);
    for (const line of lines.reverse()) drawLine(axes, line, view);
    drawCursors(axes, cursors, selection);
  }
}

class SignalChart extends TimeChart {
  constructor({ title, unit, signals, difference }, before = null) {
    super("time", before);
    Object.assign(this, { title, signals: [...signals], unit: unit || linesOf(signals[0])[0].unit });
    picker(add(this.head, "input", { placeholder: "Add a signal…", ariaLabel: "Add a signal" }), (name) => {
      if (!this.signals.includes(name)) this.signals.push(name);
      this.build();
    });
    this.toggle = add(this.head, "button", { textContent: "Difference", onclick: () => { this.subtracts = !this.subtracts; this.build(); } });
    this.subtracts = Boolean(difference);
    this.closable();
    this.build();
  }

  // With several recordings the colour tells the recording, and its shade the signal.
  build() {
    const groups = this.signals.map((name) => linesOf(name, this.unit));
    groups.forEach((group, at) => group.forEach((line) => {
      line.colour = layers.length > 1 ? shade(line.layer.colour, SHADES[at % SHADES.length]) : COLOURS[at % COLOURS.length];
    }));
    this.lines = groups.flat();
    this.name(this.title, this.unit);
    this.listLines(this.unit);
    const compared = groups.some((group) => group.length > 1) ? groups : [this.lines];
    const differences = compared.flatMap(([first, ...others]) => others.filter((line) => line.unit === first.unit).map((line) => new Difference(line, first)));
    for (const each of differences.filter((one) => one.line.signal.key !== one.other.signal.key)) each.signal.name += ` − ${each.other.signal.name}`;
    this.toggle.hidden = !differences.length;
    this.toggle.ariaPressed = this.subtracts;
    this.below?.close();
    if (!this.subtracts || !differences.length) return;
    this.below = Object.assign(new TimeChart("difference", this.card.nextSibling), { lines: differences });
    this.below.name(`${this.title}: difference`, this.unit);
    this.below.listLines(this.unit);
  }
}

class XYChart extends Chart {
  constructor(before) {
    super("xy", before);
    const plotted = [...charts].flatMap((chart) => chart.signals ?? []), first = [...new Set([...plotted, ...names])];
    this.axes = ["X", "Y"].map((letter, at) => {
      const select = add(add(this.head, "label", { textContent: `${letter} ` }), "select", { ariaLabel: letter, onchange: () => this.build() });
      for (const name of [...names].sort()) select.add(new Option(name, name));
      select.value = first[at] ?? first[0];
      return select;
    });
    this.closable();
    this.build();
  }
  build() {
    const [xs, ys] = this.axes.map((select) => linesOf(select.value));
    this.pairs = ys.map((up) => [xs.find((line) => line.layer === up.layer) ?? xs[0], up]);
    this.lines = [...xs, ...ys];
    for (const line of this.lines) line.colour = line.layer.colour;
    const titled = ([{ signal, unit }]) => signal.key + (typeset(unit) && ` [${typeset(unit)}]`);
    this.name(`${titled(ys)} against ${titled(xs)}`, "");
    this.listLines("");
  }
  draw() {
    const pairs = this.pairs.filter((pair) => pair.every((line) => this.shown.includes(line) && line.samples.isWhole));
    const stride = drawXY(this.canvas, pairs, view, cursors);
    return stride > 1 ? `One sample in ${stride}; zoom in on time for all` : "";
  }
}

function redraw() {
  if (planned) return;
  planned = true;
  requestAnimationFrame(() => {
    planned = false;
    for (const chart of charts) if (chart.visible) chart.update();
    cursors.forEach((time, at) => {
      if (document.activeElement !== byId(`cursor-${at}`)) byId(`cursor-${at}`).value = time === null ? "" : Number(time.toFixed(9));
    });
    const interval = Number((cursors[1] - cursors[0]).toFixed(9));
    byId("interval").value = cursors.includes(null) ? "" : `B − A = ${interval} s${interval ? `, ${number(1 / Math.abs(interval), 4)} Hz` : ""}`;
    byId("viewer").dataset.view = view.join(" ");
  });
}

function wholeView() {
  const ends = layers.filter((layer) => !layer.off).flatMap((layer) => layer.span.map((time) => time + layer.shift));
  const [from, to] = ends.length ? [Math.min(...ends), Math.max(...ends)] : [0, 1];
  return to > from ? [from, to] : [from - 0.5, to + 0.5];
}

function show([from, to]) {
  const [start, end] = wholeView(), width = Math.min(Math.max(to - from, 1e-6), end - start);
  const left = Math.min(Math.max(from, start), end - width);
  view = [left, left + width];
  redraw();
}

// A cursor rests on a sample of the chart's first line, so its readings are recorded values.
function nearestSample(chart, time) {
  const line = chart.shown[0];
  if (!line?.samples.times.length) return time;
  const { times } = line.samples, after = line.samples.upTo(time - line.shift);
  const near = [times[after - 1], times[after]].filter((each) => each !== undefined).map((each) => each + line.shift);
  const [best] = near.sort((a, b) => Math.abs(a - time) - Math.abs(b - time));
  return Math.abs(best - time) < (view[1] - view[0]) / 20 ? best : time;
}

function steer(chart) {
  const { canvas } = chart, pixel = () => (view[1] - view[0]) / (canvas.clientWidth - EDGE.left - EDGE.right);
  const timeOf = (event) => view[0] + (event.clientX - canvas.getBoundingClientRect().left - EDGE.left) * pixel();
  const cursorNear = (time) => cursors.findIndex((each) => each !== null && Math.abs(each - time) < 5 * pixel());
  let drag = null, beforeClick = cursors;
  canvas.onpointerdown = (event) => {
    if (event.button > 1) return;
    canvas.setPointerCapture(event.pointerId);
    steered = chart;
    drag = { time: timeOf(event), x: event.clientX, pans: event.shiftKey || event.button === 1, cursor: cursorNear(timeOf(event)) };
  };
  canvas.onpointermove = (event) => {
    const time = timeOf(event);
    hover = nearestSample(chart, time);
    canvas.style.cursor = cursorNear(time) < 0 ? "" : "ew-resize";
    canvas.title = events.filter((each) => Math.abs(each.time - time) < 5 * pixel()).slice(0, 12).map((each) => `${each.kind}: ${each.text}`).join("\n");
    if (drag) drag.far ||= Math.abs(event.clientX - drag.x) > 4;
    if (!drag?.far) return charts.forEach((each) => each.visible && each.showValues());
    if (drag.pans) show(view.map((each) => each + drag.time - time));
    else if (drag.cursor >= 0) cursors[moved = drag.cursor] = hover;
    else selection = [Math.min(drag.time, time), Math.max(drag.time, time)];
    return redraw();
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    if (selection && event.type === "pointerup") show(selection);
    canvas.dragged = drag?.far;
    drag = selection = null;
    redraw();
  };
  canvas.onclick = (event) => {
    if (canvas.dragged || event.detail > 1) return;
    const time = nearestSample(chart, timeOf(event)), unset = cursors.indexOf(null);
    beforeClick = [...cursors];
    moved = unset >= 0 ? unset : Number(Math.abs(cursors[1] - time) < Math.abs(cursors[0] - time));
    cursors[moved] = time;
    redraw();
  };
  canvas.ondblclick = () => { cursors = beforeClick; show(wholeView()); };
  canvas.onpointerleave = () => { hover = null; redraw(); };
  canvas.addEventListener("wheel", (event) => {
    const sideways = Math.abs(event.deltaX) > Math.abs(event.deltaY), zooms = event.ctrlKey || event.metaKey;
    if (!zooms && !sideways) return;
    event.preventDefault();
    const time = timeOf(event), factor = Math.exp(event.deltaY * (event.deltaMode ? 0.1 : 0.003));
    show(view.map((each) => (zooms ? time + (each - time) * factor : each + event.deltaX * pixel())));
  }, { passive: false });
}

document.addEventListener("keydown", (event) => {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key], line = steered?.shown[0];
  if (!direction || !line || cursors[moved] === null || event.target.matches("input, select")) return;
  const time = cursors[moved] - line.shift;
  const next = line.samples.times[direction > 0 ? line.samples.upTo(time) : line.samples.upTo(time - 1e-9) - 1];
  if (next !== undefined) cursors[moved] = next + line.shift;
  event.preventDefault();
  redraw();
});

// Takes a whole name, or a part that only one name has.
function picker(input, chosen) {
  input.setAttribute("list", "names");
  input.onchange = () => {
    const like = [...names].filter((name) => name.toLowerCase().includes(input.value.toLowerCase()));
    const name = names.has(input.value) ? input.value : like.length === 1 && input.value ? like[0] : null;
    if (name === null) return;
    input.value = "";
    chosen(name);
  };
}

function listEvents() {
  const moves = (layer, event) => ({ ...event, layer, time: event.time + layer.shift, end: event.end === undefined ? undefined : event.end + layer.shift });
  events = layers.filter((layer) => !layer.off).flatMap((layer) => layer.events.map((event) => moves(layer, event))).sort((a, b) => a.time - b.time);
  const table = byId("events").querySelector("table");
  byId("events").hidden = !events.length;
  table.replaceChildren();
  for (const event of events.slice(0, MOST_EVENT_ROWS)) {
    const row = table.insertRow();
    add(row, "td", { className: "number", textContent: `${event.time.toFixed(3)} s` });
    add(row, "td", { textContent: event.kind }).style.color = EVENT_COLOURS[event.kind];
    if (layers.length > 1) add(row, "td", { textContent: event.layer.label });
    add(row, "td", { textContent: event.text });
    row.onclick = () => { cursors[moved = 0] = event.time; show([event.time - 5, event.time + 5]); };
  }
  if (events.length > MOST_EVENT_ROWS) add(table.insertRow(), "td", { colSpan: 4, textContent: `and ${events.length - MOST_EVENT_ROWS} more` });
  redraw();
}

function align(way) {
  layers.forEach((layer, at) => { layer.shift = alignments.get(way)[at]; layer.field.value = Number(layer.shift.toFixed(6)); });
  cursors = [null, null];
  listEvents();
  show(wholeView());
}

layers.forEach((layer, at) => {
  const entry = add(byId("layers"), "div"), label = add(entry, "label");
  layer.colour = COLOURS[at % COLOURS.length];
  add(label, "input", { type: "checkbox", checked: true, onchange: (event) => { layer.off = !event.target.checked; listEvents(); } });
  label.append(" ");
  swatch(label, layer.colour);
  label.append(layer.label);
  add(entry, "span", { textContent: " moved by " });
  layer.field = add(entry, "input", { type: "number", step: "any", ariaLabel: `Shift of ${layer.label}, s` });
  layer.field.onchange = () => { layer.shift = Number(layer.field.value) || 0; listEvents(); };
  add(entry, "span", { textContent: " s" });
});
byId("layers").hidden = layers.length < 2;
const WAYS = { time: "time from the start", clock: "date and time", mark: "the first mark", trip: "the first trip", change: "the first change" };
for (const way of alignments.keys()) byId("align").add(new Option(WAYS[way] ?? `mark “${way.slice(5)}”`, way));
for (const name of [...names].sort()) add(byId("names"), "option", { value: name });
const topChart = () => byId("charts-in-time").firstChild;
picker(byId("find"), (name) => new SignalChart({ title: name, signals: [name] }, topChart()).card.scrollIntoView({ block: "center" }));
byId("add-xy").onclick = () => new XYChart(topChart()).card.scrollIntoView({ block: "center" });
byId("align").value = data.align;
byId("align").onchange = (event) => align(event.target.value);
byId("whole").onclick = () => show(wholeView());
byId("clear").onclick = () => { cursors = [null, null]; redraw(); };
for (const at of [0, 1]) byId(`cursor-${at}`).oninput = ({ target }) => { cursors[moved = at] = target.value === "" ? null : Number(target.value); redraw(); };
window.addEventListener("resize", redraw);
align(data.align);
for (const panel of data.panels) new SignalChart(panel);
