// The editor of one curve or map, with the operating point marked on it.

import { CellError, interpolated, readNumbers, smoothed, splitSheet } from "./cells.js";
import { byId, exact, format, make, roundStep, say, setText, span } from "./dom.js";

const ARITHMETIC = { set: (_, number) => number, add: (cell, number) => cell + number, scale: (cell, number) => cell * number };
const MOVES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const titled = ({ name, unit }) => (unit && unit !== "1" ? `${name} (${unit})` : name);
const text = (value) => (typeof value === "number" ? exact(value, 6) : value);

// Where a position lies among rising points, as a fractional index. Beyond the ends it stays there.
function locate(points, position) {
  const upper = points.findIndex((point) => point > position);
  if (upper <= 0) return upper === 0 ? 0 : points.length - 1;
  return upper - 1 + (position - points[upper - 1]) / (points[upper] - points[upper - 1]);
}

// The first axis runs across and the second down, as in calibration tools. A matrix has its rows down.
export class TableEditor {
  constructor(app, parameters) {
    this.inputs = app.operating_points;
    this.arrays = new Set(app.arrays);
    this.parameters = parameters;
    this.name = null;
    byId("table-close").onclick = () => {
      this.name = null;
      byId("table-pane").hidden = true;
    };
    for (const button of byId("table-pane").querySelectorAll("[data-operation]")) {
      button.onclick = () => this.attempt(() => this.operate(button.dataset.operation));
    }
  }

  attempt(edit) {
    try {
      if (!this.parameters.declared[this.name].live) throw new CellError(`${this.name} is fixed during a run`);
      edit();
    } catch (error) {
      if (!(error instanceof CellError)) throw error;
      say("refusal", `Nothing was changed: ${error.message}.`);
    }
  }

  open(name) {
    const { axes, unit } = this.parameters.declared[name];
    const isMatrix = this.arrays.has(name) && axes.length === 2;
    const [across, down] = isMatrix ? axes.toReversed() : axes;
    Object.assign(this, { name, isMatrix, heads: [], anchor: null, box: null, position: span("quiet") });
    this.letters = isMatrix ? "yx" : "xy".slice(0, axes.length);
    this.marker = make("div", { id: "operating-point", hidden: true });
    byId("table-title").replaceChildren(titled({ name, unit }), this.position);
    this.grid = (down?.points ?? [0]).map((_, row) => across.points.map((_, column) => this.buildCell(column, row)));
    this.cells = this.grid.flat();
    const corner = make("th", { className: "corner" }, span("", down ? `${titled(down)} ↓ ` : ""), span("", `${titled(across)} →`));
    const head = make("tr", {}, corner, ...across.points.map((_, at) => this.buildHead(this.letters[0], at)));
    const rows = this.grid.map((cells, row) =>
      make("tr", {}, down ? this.buildHead(this.letters[1], row) : make("th"), ...cells.map((cell) => cell.element)));
    byId("table").replaceChildren(make("table", {}, head, ...rows), this.marker);
    byId("table-pane").hidden = false;
    this.refresh();
    byId("table-pane").scrollIntoView({ block: "nearest" });
  }

  buildHead(letter, at) {
    if (this.arrays.has(this.name)) return make("th", { className: "quiet" }, at);
    const field = this.parameters.field(`${this.name} ${letter}[${at}]`, (typed) => {
      const points = this.parameters.shown(this.name)[letter].with(at, typed);
      this.parameters.edit({ [this.name]: { [letter]: points } });
    });
    this.heads.push({ field, pick: (table) => table[letter][at] });
    return make("th", {}, field);
  }

  buildCell(column, row) {
    const index = this.isMatrix ? [row, column] : [column, row].slice(0, this.letters.length);
    const place = `${this.name}[${index}]`;
    const pick = (table) => index.reduce((values, at) => values[at], table.values);
    const field = this.parameters.field(place, (typed) => this.attempt(() => this.changeSelection(() => typed)));
    const cell = { column, row, place, pick, field, element: make("td", {}, field) };
    field.onfocus = () => {
      this.select((this.anchor = cell));
      field.select();
    };
    field.onmousedown = (event) => {
      if (field.isTyping()) return;
      event.preventDefault();
      if (!event.shiftKey || !this.anchor) this.anchor = cell;
      this.anchor.field.focus();
      this.select(cell);
    };
    field.onmouseenter = (event) => event.buttons === 1 && this.anchor && this.select(cell);
    field.addEventListener("keydown", (event) => this.move(cell, event));
    field.oncopy = (event) => field.isTyping() || this.copy(event);
    field.onpaste = (event) => {
      if (field.isTyping()) return;
      event.preventDefault();
      this.attempt(() => this.paste(event.clipboardData.getData("text/plain")));
    };
    return cell;
  }

  // No key but Enter changes a value. Left and right stay in a number that is being typed.
  move(cell, event) {
    const [right, down] = MOVES[event.key] ?? [];
    if (event.key === "a" && (event.ctrlKey || event.metaKey) && !cell.field.isTyping()) {
      event.preventDefault();
      this.cells[0].field.focus();
      this.select(this.cells.at(-1));
    }
    if (right === undefined || (right && cell.field.isTyping())) return;
    event.preventDefault();
    const from = event.shiftKey ? this.corner : cell;
    const target = this.grid[from.row + down]?.[from.column + right] ?? from;
    if (!event.shiftKey) (this.anchor = target).field.focus();
    this.select(target);
    target.element.scrollIntoView({ block: "nearest", inline: "nearest" });
  }

  select(corner) {
    const [[left, right], [top, bottom]] = ["column", "row"].map((key) => [this.anchor[key], corner[key]].sort((one, other) => one - other));
    Object.assign(this, { corner, box: { left, right, top, bottom } });
    for (const cell of this.cells) {
      cell.selected = cell.column >= left && cell.column <= right && cell.row >= top && cell.row <= bottom;
      cell.element.classList.toggle("selected", cell.selected);
    }
  }

  operate(operation) {
    if (!this.box) throw new CellError("no cell is selected");
    const table = this.parameters.shown(this.name);
    const [across, down = [0]] = [...this.letters].map((letter) => table[letter].map(Number));
    const grid = { across, down, rows: this.grid.map((cells) => cells.map((cell) => Number(cell.pick(table)))) };
    const largest = this.parameters.declared[this.name].value.values.flat().reduce((most, value) => Math.max(most, Math.abs(value)), 0);
    const step = roundStep((largest || 1) / 50);
    const number = Number(byId("table-operand").value.trim() || NaN);
    if (operation in ARITHMETIC && !Number.isFinite(number)) return byId("table-operand").focus();
    const change = {
      lower: (value) => value - step,
      raise: (value) => value + step,
      interpolate: (_, { column, row }) => interpolated(grid, this.box, column, row),
      smooth: (_, { column, row }) => smoothed(grid, column, row),
    }[operation];
    this.changeSelection(change ?? ((value) => ARITHMETIC[operation](value, number)));
  }

  // A cell that comes out as it was is not sent, so that rounding cannot move it.
  changeSelection(change) {
    const table = this.parameters.shown(this.name);
    const changes = this.cells.filter((cell) => cell.selected).flatMap((cell) => {
      const old = Number(cell.pick(table));
      const value = change(old, cell);
      if (Number.isNaN(value)) throw new CellError("a held cell has a unit of its own; apply it first");
      if (typeof value !== "number") return [[cell.place, value]];
      return exact(value, 12) === exact(old, 12) ? [] : [[cell.place, exact(value, 12)]];
    });
    if (changes.length) this.parameters.edit(Object.fromEntries(changes));
  }

  copy(event) {
    const table = this.parameters.shown(this.name);
    const lines = this.grid.map((cells) => cells.filter((cell) => cell.selected).map((cell) => cell.pick(table)).join("\t"));
    event.clipboardData.setData("text/plain", lines.filter(Boolean).join("\n"));
    event.preventDefault();
  }

  // One number fills the selection, and a block starts at its corner. The whole table may bring its break points.
  paste(text) {
    const sheet = splitSheet(text);
    const [height, width] = [this.grid.length, this.grid[0].length];
    const hasCorner = !/^[-+.]?\d/.test(sheet[0][0]);
    const hasAxes = hasCorner && this.letters === "xy" && !this.arrays.has(this.name) && sheet.length === height + 1 && sheet[0].length === width + 1;
    if (hasAxes) sheet[0][0] = "0";
    const numbers = readNumbers(sheet);
    if (numbers.flat().length === 1) return this.changeSelection(() => numbers[0][0]);
    const rows = hasAxes ? numbers.slice(1).map((row) => row.slice(1)) : numbers;
    // A curve takes a column as well as a row.
    const block = height === 1 && rows[0].length === 1 ? [rows.flat()] : rows;
    const { left, top } = hasAxes ? { left: 0, top: 0 } : this.box;
    const last = this.grid[top + block.length - 1]?.[left + block[0].length - 1];
    if (!last) throw new CellError(`${block.length} rows of ${block[0].length} do not fit from the selected cell, where ${height - top} rows of ${width - left} do`);
    const axes = hasAxes ? { [this.name]: { x: numbers[0].slice(1), y: numbers.slice(1).map((row) => row[0]) } } : {};
    const cells = block.flatMap((values, row) => values.map((value, column) => [this.grid[top + row][left + column].place, value]));
    (this.anchor = this.grid[top][left]).field.focus();
    this.select(last);
    this.parameters.edit({ ...axes, ...Object.fromEntries(cells) });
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
    if (this.name === null || this.arrays.has(this.name)) return;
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
