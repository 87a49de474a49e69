// The panels in which the chosen signals are drawn over time.

import { drawChart, drawTimeAxis } from "./chart.js";
import { byId, groupBy, make, setText, span } from "./dom.js";
import { Traces } from "./traces.js";
import { View } from "./view.js";
import { XyPlot } from "./xy.js";

const COLOURS = ["#58b7ff", "#ffa94d", "#3fcf8e", "#ff7eb6", "#b79cff", "#f5e05f", "#5fe3e0", "#c9d1d9"];
const MOST_TRACES = 48;

export class Plots {
  constructor(app, signals) {
    this.signals = signals;
    this.storageKey = `plots of ${app.path}`;
    this.events = { changes: [], marks: [], overrides: [] };
    this.view = new View(() => {
      this.traces.outdate();
      this.draw();
    });
    this.traces = new Traces(signals, this.view);
    this.xy = new XyPlot(signals, this.view, () => this.panels.map((panel) => panel.traces[0].name));
    this.show(this.storedPanels() ?? app.panels);
    signals.onClick = (name) => this.toggle(name);
    byId("reset-plots").onclick = () => {
      localStorage.removeItem(this.storageKey);
      this.show(app.panels);
    };
    this.view.listen(byId("time-axis"), () => this.draw());
    new ResizeObserver(() => this.draw()).observe(byId("plots"));
  }

  storedPanels() {
    const stored = JSON.parse(localStorage.getItem(this.storageKey));
    return stored?.every((panel) => panel.traces.every(({ name }) => this.signals.has(name))) ? stored : null;
  }

  get names() {
    return [...new Set(this.panels.flatMap((panel) => panel.traces.map((trace) => trace.name)))];
  }

  // A new signal joins the last panel that shows its unit, or gets a panel of its own.
  toggle(name) {
    const { unit } = this.signals.get(name).shown;
    if (this.names.includes(name)) {
      for (const panel of this.panels) panel.traces = panel.traces.filter((trace) => trace.name !== name);
    } else if (this.names.length < MOST_TRACES) {
      const panel = this.panels.findLast((other) => unit && other.unit === unit);
      if (panel) panel.traces.push({ name });
      else this.panels.push({ title: "", traces: [{ name }] });
    }
    this.show(this.panels);
    localStorage.setItem(this.storageKey, JSON.stringify(this.panels));
  }

  // The app's units may have changed since the panels were stored.
  show(panels) {
    const unitOf = ({ name }) => this.signals.get(name).shown.unit;
    this.panels = panels.flatMap(({ title, traces }) => [...groupBy(traces, unitOf)].map(([unit, alike]) => ({ title, unit, traces: alike })));
    this.charts = this.panels.map((panel) => this.buildChart(panel));
    this.signals.showPlotted(new Map(this.charts.flatMap(({ lines }) => lines.map(({ name, colour }) => [name, colour]))));
    const hint = make("p", { className: "empty" }, "Click a signal to plot it.");
    byId("panels").replaceChildren(...(this.charts.length ? this.charts.map((chart) => chart.element) : [hint]));
    this.draw();
  }

  buildChart({ title, unit, traces }) {
    const legend = make("div", { className: "legend" }, make("strong", {}, title, " ", span("unit", unit)));
    const lines = traces.map(({ name }, at) => {
      const line = { name, colour: COLOURS[at % COLOURS.length], readout: span("number") };
      const properties = { title: "Remove from the plot", onclick: () => this.toggle(name) };
      const key = make("button", properties, span("swatch"), span("name", name), line.readout);
      key.style.setProperty("--colour", line.colour);
      legend.append(key);
      return line;
    });
    const canvas = make("canvas", { ariaLabel: `Plot of ${traces.map(({ name }) => name).join(", ")}` });
    this.view.listen(canvas, () => this.draw());
    const element = make("div", { className: "panel" }, legend, make("div", { className: "canvas" }, canvas));
    return { element, canvas, lines };
  }

  showEvents({ changes, marks, overrides }) {
    const held = overrides.map((each) => ({ ...each, value: this.signals.convert(each.signal, each.value) }));
    this.events = { changes: changes.map(({ time }) => time), marks, overrides: held };
    this.draw();
  }

  request() {
    return this.traces.request(this.names);
  }

  update(live, request) {
    this.view.advance(live.time);
    this.traces.take(live.traces, request);
    if (this.view.following || request.query.has("signal")) this.draw();
  }

  // However many reasons there are to draw, it is done once a frame.
  draw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      const { cursor, end, following } = this.view;
      this.charts.forEach(({ canvas, lines }, at) => {
        for (const line of lines) {
          line.points = this.traces.points(line.name);
          const isLive = following && cursor === null;
          const value = isLive ? this.signals.latest.get(line.name) : line.points.findLast(({ time }) => time <= (cursor ?? end))?.last;
          setText(line.readout, this.signals.describe(line.name, value ?? NaN));
        }
        drawChart(canvas, lines, this.view, this.events, at === 0);
      });
      drawTimeAxis(byId("time-axis"), this.view);
      byId("time-axis").ariaLabel = `From ${this.view.start.toFixed(3)} s to ${end.toFixed(3)} s`;
    });
  }
}
