// The list of signals, and the panels in which the chosen ones scroll.

import { drawChart, timeAt } from "./chart.js";
import { byId, filterRows, format, groupBy, make, press, setText, span, toNumber } from "./dom.js";

const COLOURS = ["#58b7ff", "#ffa94d", "#3fcf8e", "#ff7eb6", "#b79cff", "#f5e05f", "#5fe3e0", "#c9d1d9"];
const MOST_TRACES = 48;
const BUCKETS = 900;

export class Plots {
  constructor(app) {
    this.app = app;
    this.signals = new Map(app.signals.map((signal) => [signal.name, signal]));
    this.storageKey = `plots of ${app.path}`;
    this.points = new Map();
    this.view = { end: 0, span: 15, cursor: null, changes: [] };
    this.paused = false;
    this.pointer = null;
    this.listSignals();
    this.show(this.storedPanels() ?? structuredClone(app.panels));
    this.setSpan(this.view.span);
    for (const button of byId("spans").children) button.onclick = () => this.setSpan(Number(button.dataset.span));
    byId("pause").onclick = () => press(byId("pause"), (this.paused = !this.paused));
    byId("reset-plots").onclick = () => {
      localStorage.removeItem(this.storageKey);
      this.show(structuredClone(app.panels));
    };
    addEventListener("resize", () => this.draw());
  }

  storedPanels() {
    const stored = JSON.parse(localStorage.getItem(this.storageKey));
    const fits = ({ name, source }) => this.signals.has(name) && this.signals.get(name).unit === source;
    return stored?.every((panel) => panel.traces.every(fits)) ? stored : null;
  }

  listSignals() {
    this.rows = new Map();
    for (const [title, signals] of groupBy(this.app.signals, (signal) => signal.section)) {
      const section = make("section", {}, make("h3", {}, title));
      for (const { name, unit, doc } of signals) {
        const value = span("number");
        const properties = { className: "signal", title: `${name}\n${doc}`, onclick: () => this.toggle(name) };
        const row = make("button", properties, span("swatch"), span("name", name), value, span("unit", unit));
        row.dataset.name = name;
        this.rows.set(name, { row, value });
        section.append(row);
      }
      byId("signals").append(section);
    }
    filterRows(byId("signal-filter"), byId("signals"));
  }

  get names() {
    return [...new Set(this.panels.flatMap((panel) => panel.traces.map((trace) => trace.name)))];
  }

  // A new signal joins the last panel that shows its unit, or gets a panel of its own.
  toggle(name) {
    const { unit } = this.signals.get(name);
    if (this.names.includes(name)) {
      for (const panel of this.panels) panel.traces = panel.traces.filter((trace) => trace.name !== name);
    } else if (this.names.length < MOST_TRACES) {
      const alike = (trace) => unit && trace.source === unit;
      const panel = this.panels.findLast((other) => other.traces.some(alike));
      if (panel) panel.traces.push({ ...panel.traces.find(alike), name });
      else this.panels.push({ title: "", unit, traces: [{ name, scale: 1, offset: 0 }] });
    }
    this.show(this.panels.filter((panel) => panel.traces.length));
    localStorage.setItem(this.storageKey, JSON.stringify(this.panels));
  }

  show(panels) {
    this.panels = panels;
    for (const name of this.points.keys()) if (!this.names.includes(name)) this.points.delete(name);
    for (const [name, { row }] of this.rows) {
      press(row, this.names.includes(name));
      row.style.removeProperty("--colour");
    }
    this.charts = panels.map((panel) => this.buildChart(panel));
    const hint = make("p", { className: "empty" }, "Click a signal to plot it.");
    byId("plots").replaceChildren(...(panels.length ? this.charts.map((chart) => chart.element) : [hint]));
    this.draw();
  }

  buildChart({ title, unit, traces }) {
    const legend = make("div", { className: "legend" }, make("strong", {}, title, " ", span("unit", unit)));
    const lines = traces.map((trace, at) => {
      trace.source = this.signals.get(trace.name).unit;
      const line = { ...trace, colour: COLOURS[at % COLOURS.length], readout: span("number") };
      const properties = { title: "Remove from the plot", onclick: () => this.toggle(trace.name) };
      const key = make("button", properties, span("swatch"), span("name", trace.name), line.readout);
      for (const element of [key, this.rows.get(trace.name).row]) element.style.setProperty("--colour", line.colour);
      legend.append(key);
      return line;
    });
    const canvas = make("canvas");
    canvas.onpointermove = canvas.onpointerleave = (event) => {
      this.pointer = event.type === "pointermove" ? event.offsetX : null;
      if (this.paused) this.draw();
    };
    const element = make("div", { className: "panel" }, legend, make("div", { className: "canvas" }, canvas));
    return { element, canvas, lines };
  }

  setSpan(seconds) {
    this.view.span = seconds;
    this.points = new Map();
    press(byId("pause"), (this.paused = false));
    for (const button of byId("spans").children) press(button, Number(button.dataset.span) === seconds);
  }

  // Asks for what each trace lacks. The answer goes to `update` with the same request.
  request() {
    const query = new URLSearchParams({ bucket: Math.round((this.view.span * 1e9) / BUCKETS) });
    for (const name of this.paused ? [] : this.names) {
      const newest = this.points.get(name)?.at(-1)?.[0] ?? -1;
      query.append("signal", name);
      query.append("after", Math.round(Math.max(newest, this.view.end - this.view.span - 5) * 1e9));
    }
    return { query, points: this.points };
  }

  update(live, latest, request) {
    for (const [name, { value }] of this.rows) setText(value, this.describe(name, latest.get(name)));
    if (this.paused) return;
    this.view.end = live.time;
    for (const [name, { time, low, high }] of Object.entries(live.traces)) {
      const points = request.points.get(name) ?? [];
      time.forEach((stamp, at) => points.push([stamp / 1e9, toNumber(low[at]), toNumber(high[at])]));
      const first = points.findLastIndex(([seconds]) => seconds < live.time - this.view.span);
      request.points.set(name, points.slice(Math.max(first, 0)));
    }
    this.latest = latest;
    this.draw();
  }

  describe(name, value) {
    return this.signals.get(name).values[value] ?? format(value);
  }

  draw() {
    this.charts.forEach(({ canvas, lines }, at) => {
      const cursor = (this.view.cursor = this.pointer === null ? null : timeAt(canvas, this.pointer, this.view));
      for (const line of lines) {
        line.points = this.points.get(line.name) ?? [];
        const value = cursor === null ? this.latest?.get(line.name) : line.points.findLast(([time]) => time <= cursor)?.[2];
        setText(line.readout, this.describe(line.name, (value ?? NaN) * line.scale + line.offset));
      }
      drawChart(canvas, lines, this.view, at === this.charts.length - 1);
    });
  }
}
