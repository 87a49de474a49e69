// The list of parameters, the two pages, and changes that are held to be applied together.

import { byId, exact, filterRows, groupBy, make, press, roundStep, say, setText, span, toNumber } from "./dom.js";
import { TableEditor } from "./table.js";
import { UndoStack, same } from "./undo.js";
import { Units } from "./units.js";

const mapValues = (object, change) => Object.fromEntries(Object.entries(object).map(([key, item]) => [key, change(item, key)]));

export class Parameters {
  // `send(route, body)` resolves to the run's answer, or to null. `readWorking()` fetches the working page.
  constructor(app, send, readWorking) {
    this.undo = new UndoStack(send, readWorking, (text) => say("refusal", text));
    this.heldSteps = { done: [], undone: [] };
    this.units = new Units(app);
    this.declared = mapValues(app.parameters, (_, name) => this.units.declaration(name));
    this.send = send;
    this.working = mapValues(this.declared, ({ value }) => value);
    this.held = new Map();
    this.holding = false;
    this.rows = new Map();
    this.table = new TableEditor(app, this);
    const inputsFirst = Object.keys(this.declared).sort((one, other) => other.startsWith("inputs.") - one.startsWith("inputs."));
    for (const [block, names] of groupBy(inputsFirst, (name) => name.split(".")[0])) {
      byId("parameters").append(make("section", {}, make("h3", {}, block), ...names.map((name) => this.buildRow(name))));
    }
    if (!this.rows.size) byId("parameters").append(make("p", { className: "empty" }, "This app has no parameters."));
    filterRows(byId("parameter-filter"), byId("parameters"));
    this.connectTools(app);
  }

  connectTools(app) {
    for (const button of byId("pages").children) button.onclick = () => this.send("page", { page: button.dataset.page });
    byId("revert").onclick = () => confirm("Discard every change on the working page?") && this.change("revert");
    byId("save").onclick = () => confirm(`Write the working page to ${app.path}?`) && this.send("save");
    byId("hold").onclick = () => {
      this.holding = !this.holding || this.held.size > 0;
      this.refresh();
    };
    const release = () => {
      this.held.clear();
      this.heldSteps = { done: [], undone: [] };
      this.holding = false;
      this.refresh();
    };
    byId("discard").onclick = release;
    byId("apply").onclick = async () => (await this.set(Object.fromEntries(this.held))) && release();
    byId("undo").onclick = () => this.takeBack(true);
    byId("redo").onclick = () => this.takeBack(false);
    addEventListener("keydown", (event) => {
      const key = (event.ctrlKey || event.metaKey) && event.key.toLowerCase();
      // Text that is being typed has the browser's own undo.
      const isText = event.target.matches("input") && event.target.isTyping?.() !== false;
      if ((key !== "z" && key !== "y") || isText) return;
      event.preventDefault();
      if (!event.repeat) this.takeBack(key === "z" && !event.shiftKey);
    });
  }

  async change(route, body) {
    const answer = await this.undo.change(route, body);
    this.refresh();
    return answer;
  }

  // While edits are held, nothing reaches the run, and so only they are taken back.
  async takeBack(backwards) {
    const { done, undone } = this.heldSteps;
    const [from, to] = backwards ? [done, undone] : [undone, done];
    if (!this.holding) await this.undo.step(backwards);
    else if (from.length) {
      to.push(this.held);
      this.held = from.pop();
    }
    this.refresh();
  }

  buildRow(name) {
    const { kind, unit, doc, low, high, live, value } = this.declared[name];
    const limits = kind === "number" || value?.values ? `\nfrom ${exact(low)} to ${exact(high)}` : "";
    const { control, show } = this.buildControl(name);
    const undo = make("button", { className: "undo writes", title: "Back to the reference value" }, "↺");
    undo.onclick = () => this.edit({ [name]: value });
    const shownUnit = unit === "1" ? "" : unit;
    const row = make("div", { className: "parameter", title: `${name}\n${doc}${limits}${live ? "" : "\nfixed during a run"}` });
    row.append(span("name", name.slice(name.indexOf(".") + 1)), control, span("unit", shownUnit), undo);
    row.dataset.name = name;
    if (!live) for (const field of row.querySelectorAll(".writes")) Object.assign(field, { disabled: true }).classList.remove("writes");
    this.rows.set(name, { row, show });
    return row;
  }

  buildControl(name) {
    const { kind, axes, choices } = this.declared[name];
    if (axes.length) {
      const size = axes.map((axis) => axis.points.length).join(" × ");
      const labels = this.table.arrays.has(name) ? [`${size} values`, `${size} matrix`] : [`${size}-point curve`, `${size} map`];
      const label = labels[axes.length - 1];
      return { control: make("button", { onclick: () => this.table.open(name) }, label), show() {} };
    }
    if (kind === "flag" || kind === "choice") {
      const options = (kind === "flag" ? ["false", "true"] : choices).map((text) => make("option", { value: text }, text));
      const control = make("select", { className: "writes", ariaLabel: name }, ...options);
      control.onchange = () => this.edit({ [name]: kind === "flag" ? control.value === "true" : control.value });
      return { control, show: (value) => (control.value = String(value)) };
    }
    const text = (value) => (typeof value === "number" ? exact(value) : (value ?? "auto"));
    const field = this.field(name, (typed) => this.edit({ [name]: typed }), (sign) => this.step(name, sign));
    const show = (value) => field.show(text(value));
    if (kind !== "number") return { control: field, show };
    const [down, up] = [-1, 1].map((sign) =>
      make("button", { className: "writes", tabIndex: -1, onclick: () => this.step(name, sign) }, sign < 0 ? "−" : "+"));
    return { control: make("div", { className: "stepper" }, down, field, up), show };
  }

  // Only Enter sends what was typed: a half-typed number must not reach an engine by a stray click.
  field(label, enter, step) {
    const field = make("input", { className: "number writes", ariaLabel: label, autocomplete: "off", spellcheck: false });
    let [shown, typing] = ["", false];
    field.show = (text) => {
      shown = text;
      if (typing || field.value === text) return;
      field.value = text;
      if (field === document.activeElement) field.select();
    };
    field.isTyping = () => typing;
    field.oninput = () => (typing = true);
    field.onblur = () => ([typing, field.value] = [false, shown]);
    field.onkeydown = (event) => {
      const sign = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (event.key === "Escape") field.blur();
      if (sign && step) event.preventDefault();
      if (sign && step && !typing) step(sign);
      if (event.key === "Enter" && typing) {
        typing = false;
        enter(field.value.trim());
        field.select();
      }
    };
    return field;
  }

  // Steps of 2 to 5% of the reference value, which stop at the limits.
  step(name, sign) {
    const { low, high, whole, value: reference } = this.declared[name];
    const now = toNumber(this.shown(name));
    if (!Number.isFinite(now)) return;
    const range = high - low;
    const size = [toNumber(reference), now, range / 5, 1].map(Math.abs).find((scale) => scale > 0 && scale < Infinity);
    const step = Math.max(roundStep(size / 20), whole ? 1 : 0);
    this.edit({ [name]: Math.min(Math.max(Number(exact(now + sign * step, 12)), low), high) });
  }

  // The working value, with what is held on top of it.
  shown(name) {
    const typed = (text) => (typeof text === "string" && text !== "" && Number.isFinite(+text) ? +text : text);
    let value = structuredClone(this.working[name]);
    for (const [place, given] of this.held) {
      if (place === name) value = value?.values ? { ...value, ...structuredClone(given) } : typed(given);
      if (!place.startsWith(`${name}[`)) continue;
      const [row, column] = JSON.parse(place.slice(name.length));
      if (column === undefined) value.values[row] = typed(given);
      else value.values[row][column] = typed(given);
    }
    return value;
  }

  // Keys are parameters' names, or cells as in "block.map[2,3]".
  async edit(values) {
    if (!this.holding) return this.set(values);
    this.heldSteps = { done: [...this.heldSteps.done, new Map(this.held)], undone: [] };
    for (const [place, value] of Object.entries(values)) this.hold(place, value);
    this.refresh();
  }

  // A return to the reference value sends that very value, free of rounding.
  set(values) {
    const sent = (value, place) =>
      same(value, this.declared[place]?.value) ? this.units.declared[place].value : this.units.sent(place, value);
    return this.change("set", { values: mapValues(values, sent) });
  }

  hold(place, value) {
    const earlier = this.held.get(place);
    this.held.delete(place);
    this.held.set(place, earlier instanceof Object ? { ...earlier, ...value } : value);
  }

  update(pages) {
    this.working = mapValues(pages.working, (value, name) => this.units.shown(name, value));
    for (const button of byId("pages").children) press(button, button.dataset.page === pages.active);
    byId("page-hint").hidden = pages.active === "working";
    this.refresh();
  }

  refresh() {
    for (const [name, { row, show }] of this.rows) {
      const shown = this.shown(name);
      show(shown);
      row.classList.toggle("changed", !same(this.working[name], this.declared[name].value));
      row.classList.toggle("held", !same(shown, this.working[name]));
    }
    const { done, undone } = this.holding ? this.heldSteps : this.undo;
    [byId("undo").disabled, byId("redo").disabled] = [!done.length, !undone.length];
    press(byId("hold"), this.holding);
    byId("held").hidden = !this.holding;
    setText(byId("held-count"), `${this.held.size} held`);
    this.table.refresh();
  }
}
