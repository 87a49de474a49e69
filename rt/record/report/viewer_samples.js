// A signal's samples: unpacked when first shown, and summed up in blocks so that any view is quick.

const data = JSON.parse(document.getElementById("viewer-data").textContent);
const BLOCK = 64;
const arrivals = new Map();
window.receiveSamples = (name, text) => arrivals.get(name)?.resolve(text);

function fetchBlob(name) {
  const inside = document.getElementById(`b${name}`);
  if (inside) return inside.textContent;
  if (!arrivals.has(name)) {
    const arrival = {};
    arrival.text = new Promise((resolve, reject) => {
      arrival.resolve = resolve;
      const script = document.head.appendChild(document.createElement("script"));
      script.onload = script.onerror = () => { script.remove(); arrivals.delete(name); reject(new Error(name)); };
      script.src = `${encodeURIComponent(data.folder)}/${name}.js`;
    });
    arrivals.set(name, arrival);
  }
  return arrivals.get(name).text;
}

async function readBlob(name, Kind) {
  const letters = atob(await fetchBlob(name)), bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  return new Kind(bytes.buffer);
}

async function unpack({ blob, bytes, base = 0, starts, start, step, count }) {
  const stored = blob && await readBlob(blob, bytes === 4 ? Float32Array : Float64Array);
  const all = new Float64Array(count ?? stored.length);
  if (!blob) for (let at = 0; at < count; at++) all[at] = Math.round((start + at * step) * 1e9) / 1e9;
  else if (!starts) for (let at = 0; at < all.length; at++) all[at] = stored[at] + base;
  else (await readBlob(starts, Uint32Array)).forEach((from, at, list) => all.fill(stored[at] + base, from, list[at + 1]));
  return all;
}

const sharedTimes = new Map();
async function readSamples({ times, values }, isWhole) {
  const key = JSON.stringify(times);
  if (!sharedTimes.has(key)) sharedTimes.set(key, unpack(times));
  return new Samples(...await Promise.all([sharedTimes.get(key), unpack(values)]), isWhole);
}

// Gives the signal its `samples`: the outline at once, if it has one, and then all of them.
async function load(signal, changed) {
  if (signal.asked) return;
  signal.asked = true;
  if (signal.outline) { signal.samples = await readSamples(signal.outline, false); changed(); }
  try { signal.samples = await readSamples(signal.whole, true); } catch { signal.lost = true; }
  changed();
}

class Samples {
  constructor(times, values, isWhole) {
    Object.assign(this, { times, values, isWhole });
    const blocks = Math.floor(values.length / BLOCK);
    this.lows = new Float64Array(blocks);
    this.highs = new Float64Array(blocks);
    this.gaps = new Uint8Array(blocks);
    for (let block = 0; block < blocks; block++) {
      const { low, high, gap } = this.range(block * BLOCK, (block + 1) * BLOCK, false);
      this.lows[block] = low; this.highs[block] = high; this.gaps[block] = gap;
    }
  }

  // How many samples lie at or before a time. Half a nanosecond absorbs the rounding of shifts.
  upTo(time) {
    let low = 0, high = this.times.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.times[middle] <= time + 5e-10) low = middle + 1; else high = middle;
    }
    return low;
  }

  heldAt(time) { return this.values[this.upTo(time) - 1] ?? NaN; }

  range(from, to, byBlocks = true) {
    let low = Infinity, high = -Infinity, gap = 0;
    for (let at = from; at < to;) {
      if (byBlocks && at % BLOCK === 0 && at + BLOCK <= to) {
        const block = at / BLOCK;
        if (this.lows[block] < low) low = this.lows[block];
        if (this.highs[block] > high) high = this.highs[block];
        gap |= this.gaps[block];
        at += BLOCK;
        continue;
      }
      const value = this.values[at++];
      if (!Number.isFinite(value)) { gap = 1; continue; }
      if (value < low) low = value;
      if (value > high) high = value;
    }
    return { low, high, gap };
  }
}

// One line less another, at the times of both, while both recordings last.
function subtract(line, other) {
  const a = line.samples, b = other.samples;
  const end = Math.min(line.end, other.end) + 5e-10;
  const times = new Float64Array(a.times.length + b.times.length), values = new Float64Array(times.length);
  const shiftA = line.shift, shiftB = other.shift;
  let i = 0, j = 0, count = 0;
  while (i < a.times.length || j < b.times.length) {
    const nextA = i < a.times.length ? a.times[i] + shiftA : Infinity;
    const nextB = j < b.times.length ? b.times[j] + shiftB : Infinity;
    const time = Math.min(nextA, nextB);
    if (!(time <= end)) break;
    if (nextA <= time + 5e-10) i++;
    if (nextB <= time + 5e-10) j++;
    if (!i || !j) continue;
    times[count] = time;
    values[count++] = (a.values[i - 1] * line.scale + line.offset) - (b.values[j - 1] * other.scale + other.offset);
  }
  return new Samples(times.subarray(0, count), values.subarray(0, count), true);
}
