// One scrolling panel. Drawn by hand: a chart library that redraws ten times a second would take
// a core from the machine that also runs the loop.

import { exact, formatTime, roundStep } from "./dom.js";

const MARGIN = { left: 62, right: 12, top: 7, bottom: 6 };
const TIME_AXIS_HEIGHT = 16;
const GRID = "#232d3a";
const LABEL = "#8d9aab";

export function timeAt(canvas, x, view) {
  const share = (x - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right);
  return view.end - view.span * (1 - Math.min(Math.max(share, 0), 1));
}

function valueRange(lines, start, end) {
  let low = Infinity;
  let high = -Infinity;
  for (const { points, scale, offset } of lines) {
    points.forEach(([time, lowest, highest], at) => {
      if (time > end || points[at + 1]?.[0] < start || !Number.isFinite(lowest + highest)) return;
      low = Math.min(low, lowest * scale + offset);
      high = Math.max(high, highest * scale + offset);
    });
  }
  if (low > high) return [0, 1];
  const room = Math.max((high - low) * 0.08, Math.abs(high) * 1e-3) || 1;
  return [low - room, high + room];
}

// `view` has the right edge and the span in seconds, the cursor's time, and the times of changes.
export function drawChart(canvas, lines, view, hasTimeAxis) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const [left, right, top] = [MARGIN.left, width - MARGIN.right, MARGIN.top];
  const bottom = height - MARGIN.bottom - (hasTimeAxis ? TIME_AXIS_HEIGHT : 0);
  const start = view.end - view.span;
  const [low, high] = valueRange(lines, start, view.end);
  const x = (time) => left + ((time - start) / view.span) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const rule = (colour, x0, y0, x1, y1) => {
    pen.strokeStyle = colour;
    pen.beginPath();
    pen.moveTo(Math.round(x0) + 0.5, Math.round(y0) + 0.5);
    pen.lineTo(Math.round(x1) + 0.5, Math.round(y1) + 0.5);
    pen.stroke();
  };

  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: LABEL, textBaseline: "middle" });
  pen.textAlign = "right";
  const step = roundStep((high - low) / Math.max(1.5, (bottom - top) / 45));
  for (let count = Math.ceil(low / step); count * step <= high; count++) {
    rule(GRID, left, y(count * step), right, y(count * step));
    pen.fillText(exact(count * step, 6), left - 7, y(count * step), left - 10);
  }
  pen.textAlign = "center";
  const seconds = Math.max(1, roundStep(view.span / 6));
  for (let time = Math.max(0, Math.ceil(start / seconds) * seconds); time <= view.end; time += seconds) {
    rule(GRID, x(time), top, x(time), bottom);
    if (hasTimeAxis && x(time) < right - 6) pen.fillText(formatTime(time), x(time), bottom + 12);
  }

  pen.beginPath();
  pen.rect(left, 0, right - left, bottom + 1);
  pen.clip();
  pen.setLineDash([3, 4]);
  for (const time of view.changes) rule("#f2b84b90", x(time), top, x(time), bottom);
  pen.setLineDash([]);
  if (view.cursor !== null) rule("#dde4ec", x(view.cursor), top, x(view.cursor), bottom);
  Object.assign(pen, { lineWidth: 1.5, lineJoin: "bevel" });
  for (const line of lines) drawLine(pen, line, x, y, right);
}

// A signal holds its value until the next one, and leaves a gap where it is NaN.
function drawLine(pen, { points, scale, offset, colour }, x, y, right) {
  pen.strokeStyle = colour;
  pen.beginPath();
  let held = null;
  for (const [time, low, high] of points) {
    if (held !== null && x(time) - held.x > 3) pen.lineTo(x(time), held.y);
    if (!Number.isFinite(low + high)) {
      held = null;
      continue;
    }
    const ends = [y(low * scale + offset), y(high * scale + offset)];
    if (held === null) pen.moveTo(x(time), ends[0]);
    else if (Math.abs(ends[1] - held.y) < Math.abs(ends[0] - held.y)) ends.reverse();
    pen.lineTo(x(time), ends[0]);
    if (low !== high) pen.lineTo(x(time), ends[1]);
    held = { x: x(time), y: ends[1] };
  }
  if (held !== null) pen.lineTo(Math.max(right, held.x), held.y);
  pen.stroke();
}
