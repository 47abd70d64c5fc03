// From values to colours.

const RANGE_SAMPLES = 8192;

const ramp = (...stops) =>
  Uint8ClampedArray.from({ length: 256 * 4 }, (_, index) => {
    const channel = index % 4;
    if (channel === 3) return 255;
    const at = (Math.floor(index / 4) / 255) * (stops.length - 1);
    const [below, above] = [Math.floor(at), Math.ceil(at)].map(
      (stop) => (stops[stop] >> (16 - 8 * channel)) & 255,
    );
    return below + (above - below) * (at % 1);
  });

// Zero is dark in the signed map, so that an empty image does not light up the room.
export const MAPS = {
  grey: ramp(0x000000, 0xf0f0f0),
  signed: ramp(0xb5dcff, 0x3b7fc4, 0x111111, 0xc4603b, 0xffd2b0),
  heat: ramp(0x000004, 0x3b0f70, 0x8c2981, 0xde4968, 0xfe9f6d, 0xfcfdbf),
  ember: ramp(0x050403, 0x24170c, 0x4f3113, 0x8f5d1f, 0xf0c070),
  // A pattern's disc is at the top of its range, and large.
  dusk: ramp(0x030406, 0x141a2c, 0x2a2f52, 0x4d4470, 0x86678c),
  hue: ramp(0x00ffff, 0x0000ff, 0xff00ff, 0xff0000, 0xffff00, 0x00ff00, 0x00ffff),
  mask: ramp(0x07090b, 0x8fd3df),
};

let known = new Float32Array(0); // kept between calls, since fresh memory is slow

/** Returns [low, high], leaving the fraction `clip` of the known values outside at each end. */
export function autoRange(data, style, clip) {
  if (style.range) return style.range;
  if (known.length < data.length) known = new Float32Array(data.length);
  const values = known.subarray(0, copyFinite(data, known));
  if (!values.length) return [0, 1];
  let [low, high] = clip ? quantiles(values, clip) : [];
  if (!(low < high)) [low, high] = extremes(values);
  if (style.map === "signed") high = Math.max(-low, high);
  if (style.map === "signed") low = -high;
  if (style.fromZero) low = 0;
  return [low, high];
}

function copyFinite(from, to) {
  let count = 0;
  for (let index = 0; index < from.length; index++) {
    if (Number.isFinite(from[index])) to[count++] = from[index];
  }
  return count;
}

function extremes(values) {
  let low = Infinity;
  let high = -Infinity;
  for (let index = 0; index < values.length; index++) {
    if (values[index] < low) low = values[index];
    if (values[index] > high) high = values[index];
  }
  return [low, high];
}

function quantiles(values, clip) {
  const sample = new Float32Array(Math.min(values.length, RANGE_SAMPLES));
  if (sample.length === values.length) sample.set(values);
  else {
    // Golden-ratio steps cannot fall in step with a lattice, as a stride can.
    for (let index = 0, at = 0; index < RANGE_SAMPLES; index++, at += 0.6180339887) {
      sample[index] = values[Math.floor((at - Math.floor(at)) * values.length)];
    }
  }
  const cut = Math.floor(clip * sample.length);
  return [ranked(sample, cut), ranked(sample, sample.length - 1 - cut)];
}

/** The value that sorting would put at `rank`, found without sorting. It reorders `values`. */
function ranked(values, rank) {
  for (let first = 0, last = values.length - 1; first < last; ) {
    const pivot = values[rank];
    let up = first;
    let down = last;
    while (up <= down) {
      while (values[up] < pivot) up++;
      while (values[down] > pivot) down--;
      if (up > down) break;
      const value = values[up];
      values[up++] = values[down];
      values[down--] = value;
    }
    if (down < rank) first = up;
    if (up > rank) last = down;
  }
  return values[rank];
}

/** Fills `image` with the array's colours, and leaves it transparent where there is no value. */
export function paint(image, { data, shape }, style, [low, high]) {
  if (shape.length === 3) return image.data.set(data);
  const [pixels, colours] = [image.data, MAPS[style.map]].map(
    (rgba) => new Uint32Array(rgba.buffer),
  );
  paintMapped(pixels, data, colours, low, 1 / (high - low || 1), style.decades ?? 0);
}

function paintMapped(pixels, data, colours, low, scale, decades) {
  const stretch = 10 ** decades - 1;
  for (let index = 0; index < pixels.length; index++) {
    let level = (data[index] - low) * scale;
    level = level < 0 ? 0 : level > 1 ? 1 : level;
    if (decades) level = Math.log10(1 + stretch * level) / decades;
    pixels[index] = Number.isNaN(level) ? 0 : colours[(255 * level + 0.5) | 0];
  }
}
