// The editor of one curve or map, with the operating point marked on it.

import { byId, exact, format, make, roundStep, setText, span } from "./dom.js";

const OPERATIONS = { set: (_, number) => number, add: (cell, number) => cell + number, scale: (cell, number) => cell * number };
const between = (number, one, other) => number >= Math.min(one, other) && number <= Math.max(one, other);
const titled = ({ name, unit }) => (unit && unit !== "1" ? `${name} (${unit})` : name);
const text = (value) => (typeof value === "number" ? exact(value, 6) : value);

// Where a position lies among rising points, as a fractional index. Beyond the ends it stays there.
function locate(points, position) {
  const upper = points.findIndex((point) => point > position);
  if (upper <= 0) return upper === 0 ? 0 : points.length - 1;
  return upper - 1 + (position - points[upper - 1]) / (points[upper] - points[upper - 1]);
}

// The first axis runs across and the second down, as in calibration tools.
export class TableEditor {
  constructor(app, parameters) {
    this.inputs = app.operating_points;
    this.parameters = parameters;
    this.name = null;
    byId("table-close").onclick = () => {
      this.name = null;
      byId("table-pane").hidden = true;
    };
    for (const button of byId("table-operations").children) {
      button.onclick = () => {
        const number = Number(byId("table-operand").value.trim() || NaN);
        if (Number.isFinite(number)) this.changeSelection((cell) => OPERATIONS[button.dataset.operation](cell, number));
        else byId("table-operand").focus();
      };
    }
  }

  open(name) {
    const { axes, unit } = this.parameters.declared[name];
    Object.assign(this, { name, cells: [], heads: [], anchor: null, position: span("quiet") });
    this.marker = make("div", { id: "operating-point", hidden: true });
    byId("table-title").replaceChildren(titled({ name, unit }), this.position);
    const corner = `${axes[1] ? `${titled(axes[1])} ↓  ` : ""}${titled(axes[0])} →`;
    const columns = [...axes[0].points.keys()];
    const head = make("tr", {}, make("th", { className: "corner" }, corner), ...columns.map((at) => this.buildHead("x", at)));
    const rows = (axes[1] ? [...axes[1].points.keys()] : [null]).map((row) =>
      make("tr", {}, row === null ? make("th") : this.buildHead("y", row), ...columns.map((column) => this.buildCell(column, row))));
    byId("table").replaceChildren(make("table", {}, head, ...rows), this.marker);
    byId("table-pane").hidden = false;
    this.refresh();
  }

  buildHead(letter, at) {
    const field = this.parameters.field(`${this.name} ${letter}[${at}]`, (typed) => {
      const points = this.parameters.shown(this.name)[letter].with(at, typed);
      this.parameters.edit({ [this.name]: { [letter]: points } });
    });
    this.heads.push({ field, pick: (table) => table[letter][at] });
    return make("th", {}, field);
  }

  buildCell(column, row) {
    const place = `${this.name}[${row === null ? column : [column, row]}]`;
    const pick = (table) => (row === null ? table.values[column] : table.values[column][row]);
    const step = (sign) => {
      const largest = Math.max(...this.parameters.declared[this.name].value.values.flat().map(Math.abs));
      this.changeSelection((value) => value + sign * roundStep((largest || 1) / 50));
    };
    const field = this.parameters.field(place, (typed) => this.changeSelection(() => typed), step);
    const cell = { column, row: row ?? 0, place, pick, field, element: make("td", {}, field) };
    field.onfocus = () => this.select((this.anchor = cell));
    field.onmousedown = (event) => {
      if (!event.shiftKey || !this.anchor) return this.select((this.anchor = cell));
      event.preventDefault();
      this.select(cell);
    };
    field.onmouseenter = (event) => event.buttons === 1 && this.anchor && this.select(cell);
    this.cells.push(cell);
    return cell.element;
  }

  select(corner) {
    for (const cell of this.cells) {
      cell.selected = ["column", "row"].every((key) => between(cell[key], this.anchor[key], corner[key]));
      cell.element.classList.toggle("selected", cell.selected);
    }
  }

  changeSelection(change) {
    const table = this.parameters.shown(this.name);
    const tidy = (value) => (typeof value === "number" ? exact(value, 12) : value);
    const changes = this.cells.filter((cell) => cell.selected).map((cell) => [cell.place, tidy(change(Number(cell.pick(table))))]);
    if (changes.length) this.parameters.edit(Object.fromEntries(changes));
  }

  refresh() {
    if (this.name === null) return;
    const { value: reference, live } = this.parameters.declared[this.name];
    const [shown, working] = [this.parameters.shown(this.name), this.parameters.working[this.name]];
    for (const { field, pick } of [...this.heads, ...this.cells]) {
      field.show(text(pick(shown)));
      field.title = `reference: ${text(pick(reference))}`;
      field.readOnly = !live;
      field.classList.toggle("changed", pick(working) !== pick(reference));
      field.classList.toggle("held", pick(shown) !== pick(working));
    }
    const [low, high] = [Math.min, Math.max].map((extreme) => extreme(...working.values.flat()));
    for (const { element, pick } of this.cells) {
      const share = (pick(working) - low) / (high - low) || 0;
      element.style.background = `color-mix(in oklab, #8a4b1f ${100 * share}%, #14324f)`;
    }
  }

  update(latest) {
    if (this.name === null) return;
    const { axes } = this.parameters.declared[this.name];
    const table = this.parameters.working[this.name];
    const positions = this.inputs[this.name].map((input) =>
      input ? latest.get(input.name) * input.scale + input.offset : NaN);
    const known = !positions.some(Number.isNaN);
    const where = positions.map((position, at) => `${axes[at].name} ${format(position)}${axes[at].unit === "1" ? "" : ` ${axes[at].unit}`}`).join(", ");
    setText(this.position, known ? `at ${where}` : "no operating point");
    const [across, down = 0] = positions.map((position, at) => locate(table["xy"[at]], position));
    const origin = byId("table").getBoundingClientRect();
    let [left, top] = [0, 0];
    for (const { column, row, element } of this.cells) {
      const weight = Math.max(0, 1 - Math.abs(column - across)) * Math.max(0, 1 - Math.abs(row - down));
      element.classList.toggle("near", known && weight > 0.01);
      if (!weight) continue;
      const box = element.getBoundingClientRect();
      left += weight * (box.x + box.width / 2 - origin.x);
      top += weight * (box.y + box.height / 2 - origin.y);
    }
    this.marker.hidden = !known;
    Object.assign(this.marker.style, { left: `${left}px`, top: `${top}px` });
  }
}
