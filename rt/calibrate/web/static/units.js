// The service speaks in the units that blocks declare. The page shows those of the app file.

import { toNumber } from "./dom.js";

const mapNumbers = (item, change) => (Array.isArray(item) ? item.map((each) => mapNumbers(each, change)) : change(item));

// A bare number is sent with the unit that stood beside it.
export const withUnit = (given, unit) =>
  unit && given !== null && given !== "" && Number.isFinite(Number(given)) ? `${given} ${unit}` : given;

export class Units {
  constructor(app) {
    this.written = app.written_units;
    this.declared = app.parameters;
  }

  // Calls `change` on each number of a value, with the conversion for that part of it.
  convert(name, value, change) {
    const part = (key, item) => {
      const unit = this.written[name]?.[key];
      return unit ? mapNumbers(item, (number) => change(number, unit)) : item;
    };
    if (!(value instanceof Object)) return part("values", value);
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, part(key, item)]));
  }

  shown(name, value) {
    return this.convert(name, value, (number, { scale, offset }) =>
      typeof number === "number" ? Number((number * scale + offset).toPrecision(13)) : number);
  }

  sent(place, value) {
    const name = place in this.declared ? place : place.slice(0, place.lastIndexOf("["));
    return this.convert(name, value, (given, { unit }) => withUnit(given, unit));
  }

  declaration(name) {
    const item = this.declared[name];
    const unitOf = (key, declared) => this.written[name]?.[key]?.unit ?? declared;
    const [value, low, high] = [item.value, toNumber(item.low), toNumber(item.high)].map((each) => this.shown(name, each));
    const axes = item.axes.map((axis, at) => ({ ...axis, unit: unitOf("xy"[at], axis.unit) }));
    return { ...item, value, low, high, axes, unit: unitOf("values", item.unit) };
  }
}
