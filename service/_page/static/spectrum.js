// An image's Fourier transform.

import { number } from "./format.js";

const SMALLEST = 256;
const LARGEST = 1024; // beyond this, the page would stall at each revision
const STYLE = { map: "heat", decades: 1.5, fromZero: true, unclipped: true };

/** Transforms `side` values in place, from `first` on at steps of `stride`. */
function fft({ re, im, cos, sin }, side, first, stride) {
  for (let index = 1, mirror = 0; index < side; index++) {
    let bit = side >> 1;
    for (; mirror & bit; bit >>= 1) mirror ^= bit;
    mirror ^= bit;
    if (index >= mirror) continue;
    const [a, b] = [first + index * stride, first + mirror * stride];
    [re[a], re[b], im[a], im[b]] = [re[b], re[a], im[b], im[a]];
  }
  for (let half = 1; half < side; half *= 2) {
    for (let index = 0; index < half; index++) {
      const turn = (index * side) / (2 * half);
      for (let at = index; at < side; at += 2 * half) {
        const a = first + at * stride;
        const b = a + half * stride;
        const x = re[b] * cos[turn] + im[b] * sin[turn];
        const y = im[b] * cos[turn] - re[b] * sin[turn];
        re[b] = re[a] - x;
        im[b] = im[a] - y;
        re[a] += x;
        im[a] += y;
      }
    }
  }
}

/** The middle of the image, less its mean, under a Hann window. A missing value adds nothing. */
function windowed({ data, shape }, side) {
  const [rows, columns] = shape.map((length) => Math.min(length, side));
  const [top, left] = [(shape[0] - rows) >> 1, (shape[1] - columns) >> 1];
  const hann = (n) => Array.from({ length: n }, (_, i) => Math.sin((Math.PI * (i + 0.5)) / n) ** 2);
  const [down, across, values] = [hann(rows), hann(columns), new Float32Array(side * side)];
  const eachKnown = (visit) => {
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        const value = data[(top + row) * shape[1] + left + column];
        if (Number.isFinite(value)) visit(value, down[row] * across[column], row * side + column);
      }
    }
  };
  let [sum, weights] = [0, 0];
  eachKnown((value, weight) => {
    sum += value * weight;
    weights += weight;
  });
  eachKnown((value, weight, at) => {
    values[at] = ((value - sum / weights) * weight) / weights;
  });
  return values;
}

/** The amplitudes on a square whose side is a power of two, with zero frequency at its middle. */
function amplitudes(array) {
  const fitting = 2 ** Math.ceil(Math.log2(Math.max(...array.shape)));
  const side = Math.min(Math.max(2 * fitting, SMALLEST), LARGEST);
  const angles = Float64Array.from({ length: side / 2 }, (_, i) => (2 * Math.PI * i) / side);
  const [re, im] = [windowed(array, side), new Float32Array(side * side)];
  const work = { re, im, cos: angles.map(Math.cos), sin: angles.map(Math.sin) };
  for (let row = 0; row < Math.min(array.shape[0], side); row++) fft(work, side, row * side, 1);
  for (let column = 0; column < side; column++) fft(work, side, column, side);
  const swapped = (side / 2) * side + side / 2; // flipping these two bits swaps the quadrants
  const data = re.map((_, at) => Math.sqrt(re[at ^ swapped] ** 2 + im[at ^ swapped] ** 2));
  return { data, shape: [side, side] };
}

/** What a picture shows for the transform of `content`. */
export function spectrumOf(content) {
  const array = amplitudes(content.array);
  const [side] = array.shape;
  const { size, unit } = content.pixel ?? { size: 1, unit: "px" };
  const describe = ([row, column]) => {
    const frequency = Math.hypot(row - side / 2, column - side / 2) / (side * size);
    return frequency ? `${number(frequency)} /${unit}, d = ${number(1 / frequency)} ${unit}` : "0";
  };
  const part = Math.max(...content.array.shape) > side ? ` of the middle ${side} px` : "";
  return {
    array,
    describe,
    style: STYLE,
    unit: `FFT${part}`,
    tags: content.tags.map((tag) => (tag === "measured" ? "derived" : tag)),
    pixel: { size: 1 / (side * size), unit: `/${unit}` },
  };
}

/** The zoom at which nearly all of a spectrum's power is in sight. */
export function zoomFor({ data, shape: [side] }) {
  const power = new Float64Array(side / 2 + 1);
  data.forEach((value, at) => {
    const [y, x] = [Math.floor(at / side) - side / 2, (at % side) - side / 2];
    power[Math.max(Math.abs(y), Math.abs(x))] += value ** 2;
  });
  let rest = 0.999 * power.reduce((sum, ring) => sum + ring);
  const reach = power.findIndex((ring) => {
    rest -= ring;
    return rest <= 0;
  });
  return side / 2 / (1.3 * Math.max(reach, 16));
}
