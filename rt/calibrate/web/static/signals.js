// The list of signals, and the overrides: the form that sets one, and the banner of those in force.

import { byId, exact, filterRows, format, formatTime, groupBy, make, press, setText, span, toNumber } from "./dom.js";
import { withUnit } from "./units.js";

export class Signals extends Map {
  // `send(route, body)` resolves to the run's answer, or to null after a refusal.
  constructor(app, send) {
    super(app.signals.map((signal) => [signal.name, signal]));
    Object.assign(this, { send, rows: new Map(), latest: new Map(), inForce: "", onClick() {} });
    const overridable = new Set(app.overridable);
    for (const [title, signals] of groupBy(app.signals, (signal) => signal.section)) {
      const rows = signals.map((signal) => this.buildRow(signal, overridable.has(signal.name)));
      byId("signals").append(make("section", {}, make("h3", {}, title), ...rows));
    }
    filterRows(byId("signal-filter"), byId("signals"));
    byId("release-all").onclick = () => send("release");
  }

  buildRow({ name, shown, doc }, overridable) {
    const value = span("number");
    const properties = { className: "signal", title: `${name}\n${doc}`, onclick: () => this.onClick(name) };
    const button = make("button", properties, span("swatch"), span("name", name), value, span("unit", shown.unit));
    const row = make("div", { className: "signal-row" }, button);
    const label = `Override ${name}`;
    if (overridable) row.append(make("button", { className: "override writes", title: label, ariaLabel: label, onclick: () => this.ask(name) }, "✎"));
    row.dataset.name = name;
    this.rows.set(name, { row, button, value });
    return row;
  }

  ask(name) {
    const { row } = this.rows.get(name);
    const wasOpen = row.contains(this.form ?? null);
    this.form?.remove();
    if (wasOpen) return;
    const { values, shown } = this.get(name);
    const now = this.latest.get(name);
    const field = values.length
      ? make("select", {}, ...values.map((text, at) => make("option", { selected: at === now }, text)))
      : make("input", { className: "number", autocomplete: "off", value: Number.isFinite(now) ? exact(now, 4) : "" });
    field.ariaLabel = `Value for ${name}`;
    const submit = async () => {
      const typed = field.value.trim();
      if (await this.send("override", { values: { [name]: values.length ? typed : withUnit(typed, shown.unit) } })) form.remove();
    };
    field.onkeydown = ({ key }) => (key === "Enter" ? void submit() : key === "Escape" ? form.remove() : undefined);
    const button = make("button", { className: "writes primary", onclick: submit }, "Override");
    const form = (this.form = make("div", { className: "override-form" }, field, span("unit", shown.unit), button));
    row.append(form);
    field.focus();
    field.select?.();
  }

  convert(name, value) {
    const { scale = 1, offset = 0 } = this.get(name)?.shown ?? {};
    return toNumber(value) * scale + offset;
  }

  describe(name, value) {
    return this.get(name).values[value] ?? format(value);
  }

  // `colours` has those of the plotted signals.
  showPlotted(colours) {
    for (const [name, { button }] of this.rows) {
      press(button, colours.has(name));
      button.style.setProperty("--colour", colours.get(name) ?? "");
    }
  }

  update(latest, overrides) {
    this.latest = new Map([...latest].map(([name, value]) => [name, this.convert(name, value)]));
    for (const [name, { value }] of this.rows) setText(value, this.describe(name, this.latest.get(name)));
    // A button that is replaced between press and release loses its click.
    if (JSON.stringify(overrides) === this.inForce) return;
    this.inForce = JSON.stringify(overrides);
    for (const [name, { row }] of this.rows) row.classList.toggle("overridden", overrides.some(({ signal }) => signal === name));
    byId("override-list").replaceChildren(...overrides.map((entry) => this.buildEntry(entry)));
    byId("overrides").hidden = !overrides.length;
    byId("release-all").hidden = overrides.length < 2;
  }

  buildEntry({ signal, value, unit, start, by }) {
    const held = this.get(signal)?.values[value] ?? `${exact(this.convert(signal, value), 6)} ${this.get(signal)?.shown.unit ?? unit}`;
    const release = make("button", { className: "writes", ariaLabel: `Release ${signal}`, onclick: () => this.send("release", { signals: [signal] }) }, "Release");
    return make("li", {}, make("b", {}, `${signal} = ${held}`), span("since", `by ${by} since ${formatTime(start)}`), release);
  }
}
