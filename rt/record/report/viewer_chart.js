// Draws lines over time, and one signal against another, on a canvas.

const EVENT_COLOURS = { trip: "#c22f2f", mark: "#157f4b", change: "#9a6700", override: "#a347d1" };
const EDGE = { left: 72, right: 10, top: 16, bottom: 20 };
const MOST_XY_POINTS = 200_000;
const FONT = `11px ${getComputedStyle(document.body).fontFamily}`;

function number(value, digits = 6) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : String(value);
  if (Number.isSafeInteger(value)) return String(value);
  const rounded = Number(value.toPrecision(digits));
  return Math.abs(rounded) < 1e-4 && rounded ? rounded.toExponential() : String(rounded);
}

function ticks([low, high], most) {
  const rough = (high - low) / Math.max(most, 2), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough * 0.999), found = [];
  for (let at = Math.ceil(low / step); at * step <= high && found.length < 40; at++) found.push([at * step, number(at * step, 13)]);
  return found;
}

function padded(low, high) {
  if (!(low <= high)) return [0, 1];
  const room = high - low > 1e-12 * Math.abs(high) ? (high - low) * 0.06 : Math.abs(high) * 0.05 || 1;
  return [low - room, high + room];
}

// Clears the canvas, draws the axes, and clips what follows to the area between them.
function frame(canvas, xRange, yRange, xSuffix, states) {
  const ratio = devicePixelRatio, width = canvas.clientWidth, height = canvas.clientHeight;
  const size = { width: Math.round(width * ratio), height: Math.round(height * ratio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const pen = canvas.getContext("2d"), { left, top } = EDGE, right = width - EDGE.right, bottom = height - EDGE.bottom;
  const x = (value) => left + (value - xRange[0]) / (xRange[1] - xRange[0]) * (right - left);
  const y = (value) => bottom - (value - yRange[0]) / (yRange[1] - yRange[0]) * (bottom - top);
  const label = (text, ...place) => { pen.fillStyle = "#5c6877"; pen.fillText(text, ...place); };
  const rule = (...box) => { pen.fillStyle = "#edf0f3"; pen.fillRect(...box); };
  pen.restore();
  pen.save();
  pen.clearRect(0, 0, size.width, size.height);
  pen.scale(ratio, ratio);
  pen.font = FONT;
  pen.textAlign = "center";
  for (const [value, text] of ticks(xRange, (right - left) / 90)) {
    rule(Math.round(x(value)), top, 1, bottom - top);
    label(text + xSuffix, Math.min(x(value), width - pen.measureText(text + xSuffix).width / 2), height - 5);
  }
  pen.textAlign = "right";
  const named = states?.filter(([value]) => value >= yRange[0] && value <= yRange[1]);
  for (const [value, text] of named?.length && named.length <= 10 ? named : ticks(yRange, (bottom - top) / 26)) {
    rule(left, Math.round(y(value)), right - left, 1);
    label(text, left - 6, y(value) + 4, left - 8);
  }
  pen.textAlign = "left";
  pen.beginPath();
  pen.rect(left, 0, right - left, bottom);
  pen.clip();
  return { pen, x, y, left, right, top, bottom };
}

// The samples in view, with the one before it, whose value still holds.
function inView({ samples, shift }, [from, to]) {
  return [Math.max(samples.upTo(from - shift - 1e-9) - 1, 0), samples.upTo(to - shift)];
}

function valueRange(lines, view) {
  let lowest = Infinity, highest = -Infinity;
  for (const line of lines) {
    if (line.end < view[0]) continue;
    const { low, high } = line.samples.range(...inView(line, view));
    if (low > high) continue;
    const ends = [low, high].map((each) => each * line.scale + line.offset);
    lowest = Math.min(lowest, ...ends);
    highest = Math.max(highest, ...ends);
  }
  return padded(lowest, highest);
}

// Each value holds until the next. Samples that share a pixel become one stroke, from low to high.
function drawLine({ pen, x, y, left, right }, line, view) {
  const { samples, shift, scale, offset } = line, { times, values } = samples;
  const [first, last] = inView(line, view), pixel = (view[1] - view[0]) / (right - left);
  const place = (time) => Math.min(Math.max(x(time), left - 5), right + 5);
  const level = (value) => y(value * scale + offset);
  const dotted = samples.isWhole && last - first < (right - left) / 6;
  const path = new Path2D();
  let held = NaN, barredColumn = NaN;
  pen.fillStyle = pen.strokeStyle = line.colour;
  for (let at = first; at < last;) {
    const column = Math.floor((times[at] + shift - view[0]) / pixel);
    const next = Math.max(Math.min(samples.upTo(view[0] + (column + 1) * pixel - shift), last), at + 1);
    const across = place(times[at] + shift), { low, high, gap } = samples.range(at, next);
    const before = held, ends = [level(low), level(high), ...(Number.isFinite(before) ? [before] : [])];
    held = level(values[next - 1]);
    const barred = low < high || (low === high && (gap || !Number.isFinite(before)));
    if (Number.isFinite(before) && !(barred && column === barredColumn + 1)) path.lineTo(across, before);
    if (barred) barredColumn = column;
    // A filled bar is far quicker to paint than a path that runs up and down.
    if (barred) pen.fillRect(left + Math.max(column, -5), Math.min(...ends) - 0.65, 1, Math.max(...ends) - Math.min(...ends) + 1.3);
    if (Number.isFinite(held)) path[barred ? "moveTo" : "lineTo"](across, held);
    if (dotted && Number.isFinite(held)) pen.fillRect(across - 2, held - 2, 4, 4);
    at = next;
  }
  if (Number.isFinite(held)) path.lineTo(place(line.end), held);
  pen.lineWidth = 1.3;
  pen.stroke(path);
}

function drawEvents({ pen, x, left, right, top, bottom }, events) {
  let free = left;
  events.forEach((event, at) => {
    const from = x(event.time), to = x(event.end ?? event.time);
    if (to < left || from > right) return;
    pen.fillStyle = `${EVENT_COLOURS[event.kind]}14`;
    pen.fillRect(Math.max(from, left), top, Math.min(to, right) - Math.max(from, left), bottom - top);
    pen.fillStyle = EVENT_COLOURS[event.kind];
    pen.fillRect(from - 0.5, 3, 1, bottom - 3);
    if (from < free) return;
    const following = events.slice(at + 1, at + 20).find((each) => x(each.time) > from + 40);
    const letters = Math.floor((Math.min(following ? x(following.time) : right, from + 300) - from - 8) / 6);
    const whole = event.kind === "trip" ? `trip: ${event.text}` : event.text;
    const text = whole.length > letters ? `${whole.slice(0, Math.max(letters - 1, 0))}…` : whole;
    pen.fillText(text, from + 4, 12);
    free = from + 4 + pen.measureText(text).width;
  });
}

function drawCursors({ pen, x, top, bottom }, cursors, selection) {
  pen.fillStyle = "#1f6feb22";
  if (selection) pen.fillRect(x(selection[0]), top, x(selection[1]) - x(selection[0]), bottom - top);
  pen.fillStyle = "#1b2430";
  cursors.forEach((time, which) => {
    if (time === null) return;
    pen.fillRect(x(time) - 0.5, top, 1, bottom - top);
    pen.fillText("AB"[which], x(time) + 4, bottom - 4);
  });
}

// Each pair is [across, up]: a point for each sample of `up` in view. Returns the widest stride.
function drawXY(canvas, pairs, view, cursors) {
  const ranges = [0, 1].map((axis) => valueRange(pairs.map((pair) => pair[axis]), view));
  const { pen, x, y } = frame(canvas, ...ranges, "");
  let widest = 1;
  for (const [across, up] of pairs) {
    const [first, last] = inView(up, view), { times, values } = up.samples, painted = new Set();
    const stride = Math.ceil((last - first) * pairs.length / MOST_XY_POINTS), size = last - first < 2000 ? 4 : 2;
    widest = Math.max(widest, stride);
    pen.fillStyle = `${up.colour}b0`;
    for (let at = first; at < last; at += stride) {
      if (times[at] + up.shift < view[0]) continue;
      const px = x(across.valueAt(times[at] + up.shift)), py = y(values[at] * up.scale + up.offset);
      const spot = (px >> 1) * 4096 + (py >> 1);
      if (!Number.isFinite(px + py) || painted.has(spot)) continue;
      painted.add(spot);
      pen.fillRect(px - size / 2, py - size / 2, size, size);
    }
    pen.fillStyle = "#1b2430";
    cursors.forEach((time, which) => {
      if (time === null) return;
      const px = x(across.valueAt(time)), py = y(up.valueAt(time));
      pen.strokeRect(px - 4, py - 4, 8, 8);
      pen.fillText("AB"[which], px + 7, py - 5);
    });
  }
  return widest;
}
