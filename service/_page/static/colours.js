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

/** Returns [low, high], leaving the fraction `clip` of the known values outside at each end. */
export function autoRange(data, style, clip) {
  if (style.range) return style.range;
  const known = new Float32Array(data.length);
  let [count, low, high] = [0, Infinity, -Infinity];
  for (let index = 0; index < data.length; index++) {
    const value = data[index];
    if (!Number.isFinite(value)) continue;
    known[count++] = value;
    if (value < low) low = value;
    if (value > high) high = value;
  }
  if (!count) return [0, 1];
  const inner = clip ? quantiles(known.subarray(0, count), clip) : [];
  if (inner[0] < inner[1]) [low, high] = inner;
  if (style.map === "signed") high = Math.max(-low, high);
  if (style.map === "signed") low = -high;
  if (style.fromZero) low = 0;
  return [low, high];
}

function quantiles(values, clip) {
  let sample = values;
  if (values.length > RANGE_SAMPLES) {
    // Golden-ratio steps cannot fall in step with a lattice, as a stride can.
    sample = new Float32Array(RANGE_SAMPLES);
    for (let index = 0, at = 0; index < RANGE_SAMPLES; index++, at += 0.6180339887) {
      sample[index] = values[Math.floor((at - Math.floor(at)) * values.length)];
    }
  }
  sample.sort();
  const cut = Math.floor(clip * sample.length);
  return [sample[cut], sample.at(-1 - cut)];
}

/** Returns the array as pixels, transparent where it has no value. */
export function paint({ data, shape }, style, range) {
  const image = new ImageData(shape[1], shape[0]);
  if (shape.length === 3) paintRgb(image.data, data);
  else paintMapped(new Uint32Array(image.data.buffer), data, style, range);
  return image;
}

function paintMapped(pixels, data, style, [low, high]) {
  const colours = new Uint32Array(MAPS[style.map].buffer);
  const [scale, { decades }] = [1 / (high - low || 1), style];
  const stretch = 10 ** decades - 1;
  for (let index = 0; index < pixels.length; index++) {
    let level = (data[index] - low) * scale;
    if (Number.isNaN(level)) continue;
    level = level < 0 ? 0 : level > 1 ? 1 : level;
    if (decades) level = Math.log10(1 + stretch * level) / decades;
    pixels[index] = colours[(255 * level + 0.5) | 0];
  }
}

function paintRgb(pixels, data) {
  for (let from = 0, to = 0; from < data.length; from += 3, to += 4) {
    if (Number.isNaN(data[from])) continue;
    pixels[to] = 255 * data[from];
    pixels[to + 1] = 255 * data[from + 1];
    pixels[to + 2] = 255 * data[from + 2];
    pixels[to + 3] = 255;
  }
}
