// Text from an app only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const span = (className, ...children) => make("span", { className }, ...children);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const press = (button, pressed) => button.setAttribute("aria-pressed", pressed);

// JSON has no infinities or NaN: the service sends "inf", "-inf" and null.
export const toNumber = (value) =>
  typeof value === "number" ? value : ({ inf: Infinity, "-inf": -Infinity }[value] ?? NaN);

export function format(number, digits = 4) {
  if (Number.isNaN(number)) return "–";
  if (!Number.isFinite(number)) return number > 0 ? "inf" : "-inf";
  const size = Math.abs(number);
  if (size === 0) return "0";
  if (size >= 1e7 || size < 1e-3) return number.toExponential(digits - 2);
  return size >= 10 ** (digits - 1) ? number.toFixed(0) : number.toPrecision(digits);
}

// For a field that can be edited: all the digits that matter, and no trailing zeros.
export function exact(number, digits = 10) {
  if (!Number.isFinite(number)) return format(number);
  const rounded = Number(number.toPrecision(digits));
  return rounded !== 0 && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export function formatTime(time, decimals = 0) {
  const [whole, fraction] = (decimals ? time : Math.floor(time + 1e-9)).toFixed(decimals).split(".");
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  const hours = whole >= 3600 ? `${Math.floor(whole / 3600)}:` : "";
  return `${hours}${two((whole / 60) % 60)}:${two(whole % 60)}${decimals ? `.${fraction}` : ""}`;
}

// Shows a line of text, or hides its element when there is none.
export function say(id, text) {
  setText(byId(id), text);
  byId(id).hidden = !text;
}

// The largest of 1, 2, 5, 10… that is not above `size`.
export function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size) + 1e-9);
  return power * ([5, 2].find((factor) => factor * power <= size * (1 + 1e-9)) ?? 1);
}

export function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return groups;
}

// Hides the rows whose `data-name` lacks the field's text, and the sections left empty.
export function filterRows(field, list) {
  field.oninput = () => {
    const wanted = field.value.trim().toLowerCase();
    for (const section of list.querySelectorAll("section")) {
      const rows = [...section.querySelectorAll("[data-name]")];
      for (const row of rows) row.hidden = !row.dataset.name.toLowerCase().includes(wanted);
      section.hidden = rows.every((row) => row.hidden);
    }
  };
}
