// The drawing of the plots. By hand: a chart library that redraws ten times a second would take
// a core from the machine that also runs the loop.

import { exact, formatTime, roundStep } from "./dom.js";

export const MARGIN = { left: 54, right: 12, top: 7, bottom: 6 };
const GRID = "#232d3a";
const LABEL = "#8d9aab";
const OVERRIDE = "#e879f9";
const MARK = "#5fe3e0";
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600];

function blank(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: LABEL, textBaseline: "middle" });
  return { pen, left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
}

function rule(pen, colour, x0, y0, x1, y1) {
  pen.strokeStyle = colour;
  pen.beginPath();
  pen.moveTo(Math.round(x0) + 0.5, Math.round(y0) + 0.5);
  pen.lineTo(Math.round(x1) + 0.5, Math.round(y1) + 0.5);
  pen.stroke();
}

function rangeOf(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const room = Math.max((high - low) * 0.08, Math.abs(high) * 1e-3) || 1;
  return [low - room, high + room];
}

const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
}

const ticks = ([low, high], count) => multiples(roundStep((high - low) / Math.max(2, count)), low, high);

function timeTicks(view, width) {
  const least = (view.span * 70) / width;
  const step = (least > 0.2 && CLOCK_STEPS.find((each) => each >= least)) || roundStep(least * 2.5);
  const decimals = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  return multiples(step, Math.max(view.start, 0), view.end).map((time) => [time, formatTime(time, decimals)]);
}

function drawValueAxis({ pen, left, right, top, bottom }, range) {
  const y = scale(range, bottom, top);
  pen.textAlign = "right";
  for (const value of ticks(range, (bottom - top) / 45)) {
    rule(pen, GRID, left, y(value), right, y(value));
    pen.fillText(exact(value, 6), left - 7, y(value), left - 10);
  }
  return y;
}

export function drawTimeAxis(canvas, view) {
  const { pen, left, right } = blank(canvas);
  const x = scale([view.start, view.end], left, right);
  pen.textAlign = "center";
  for (const [time, label] of timeTicks(view, right - left)) {
    rule(pen, LABEL, x(time), 0, x(time), 3);
    if (x(time) + pen.measureText(label).width / 2 < canvas.clientWidth) pen.fillText(label, x(time), 13);
  }
  if (view.cursor === null) return;
  const at = Math.min(x(view.cursor), right - 28);
  pen.fillStyle = "#2a3441";
  pen.fillRect(at - 40, 4, 80, 17);
  pen.fillStyle = "#fff";
  pen.fillText(formatTime(Math.max(view.cursor, 0), view.span < 1 ? 4 : 2), at, 13);
}

// `events` has the times of changes, the marks, and the overrides in the units shown.
export function drawChart(canvas, lines, view, events, labelsMarks) {
  const frame = blank(canvas);
  const { pen, left, right, top, bottom } = frame;
  const { start, end } = view;
  const overrides = events.overrides.filter((each) =>
    lines.some(({ name }) => name === each.signal) && each.start <= end && (each.end ?? end) >= start);
  const inView = lines.flatMap(({ points }) => points.filter(({ time }, at) => time <= end && !(points[at + 1]?.time < start)));
  const x = scale([start, end], left, right);
  const y = drawValueAxis(frame, rangeOf([...inView.flatMap(({ low, high }) => [low, high]), ...overrides.map(({ value }) => value)]));
  const upright = (colour, time) => time >= start && time <= end && rule(pen, colour, x(time), top, x(time), bottom);
  for (const [time] of timeTicks(view, right - left)) upright(GRID, time);

  pen.beginPath();
  pen.rect(left, 0, right - left, bottom + 1);
  pen.clip();
  pen.setLineDash([3, 4]);
  for (const each of overrides) {
    const [from, to] = [x(Math.max(each.start, start)), x(Math.min(each.end ?? end, end))];
    pen.fillStyle = `${OVERRIDE}22`;
    pen.fillRect(from, top, Math.max(to - from, 1), bottom - top);
    rule(pen, OVERRIDE, from, y(each.value), to, y(each.value));
  }
  for (const time of events.changes) upright("#f2b84b90", time);
  pen.setLineDash([]);
  if (view.cursor !== null) upright("#dde4ec", view.cursor);
  for (const { time } of events.marks) upright(MARK, time);
  Object.assign(pen, { lineWidth: 1.5, lineJoin: "bevel" });
  for (const line of lines) drawLine(pen, line, x, y, right);
  Object.assign(pen, { fillStyle: MARK, textAlign: "right" });
  for (const { time, text } of labelsMarks ? events.marks : []) {
    if (time >= start && time <= end) pen.fillText(text.length > 30 ? `${text.slice(0, 29)}…` : text, x(time) - 4, top + 5);
  }
}

// A signal holds its value until the next one, and leaves a gap where it is NaN.
function drawLine(pen, { points, colour }, x, y, right) {
  const dotted = points.length > 1 && (x(points.at(-1).time) - x(points[0].time)) / points.length > 8;
  pen.strokeStyle = pen.fillStyle = colour;
  pen.beginPath();
  let held = null;
  for (const { time, low, high, last, gap } of points) {
    const at = x(time);
    if (held !== null && at - held.x > 3) pen.lineTo(at, held.y);
    if (!Number.isFinite(low + high)) {
      held = null;
      continue;
    }
    const ends = Math.abs(last - low) < Math.abs(last - high) ? [y(high), y(low)] : [y(low), y(high)];
    if (held === null || gap) pen.moveTo(at, ends[0]);
    else pen.lineTo(at, ends[0]);
    if (low !== high) pen.lineTo(at, ends[1]);
    if (gap || (dotted && low === high)) pen.fillRect(at - 1.5, ends[1] - 1.5, 3, 3);
    held = gap && Number.isNaN(last) ? null : { x: at, y: y(last) };
    if (held !== null && held.y !== ends[1]) pen.moveTo(at, held.y);
  }
  if (held !== null) pen.lineTo(Math.max(right, held.x), held.y);
  pen.stroke();
}

// Older points are fainter, and the newest has a ring.
export function drawPairs(canvas, pairs) {
  const frame = blank(canvas);
  frame.bottom -= 16;
  const { pen, left, right, top, bottom } = frame;
  const y = drawValueAxis(frame, rangeOf(pairs.map((pair) => pair[1])));
  const across = rangeOf(pairs.map((pair) => pair[0]));
  const x = scale(across, left, right);
  pen.textAlign = "center";
  for (const value of ticks(across, (right - left) / 140)) {
    rule(pen, GRID, x(value), top, x(value), bottom);
    pen.fillText(exact(value, 6), x(value), bottom + 12);
  }
  pen.fillStyle = "#58b7ff";
  pairs.forEach(([one, other], at) => {
    pen.globalAlpha = 0.25 + (0.75 * (at + 1)) / pairs.length;
    pen.fillRect(x(one) - 1.5, y(other) - 1.5, 3, 3);
  });
  if (!pairs.length) return;
  pen.strokeStyle = "#fff";
  pen.beginPath();
  pen.arc(x(pairs.at(-1)[0]), y(pairs.at(-1)[1]), 5, 0, 2 * Math.PI);
  pen.stroke();
}
