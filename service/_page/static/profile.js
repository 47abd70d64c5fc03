// The ruler: a line's length, and the values along it.

import { el, setText } from "./dom.js";
import { saveBlob } from "./downloads.js";
import { number } from "./format.js";
import { MARK, roundDown } from "./picture.js";

const COLOURS = [MARK, "#e6b566"];
const INVITATION =
  "Drag across an image to measure it. With keys: move with the arrows, and press Enter at each end.";

/** Between its four neighbours; beside a gap, the value of the position that it falls on. */
function valueAt({ data, shape: [rows, columns] }, y, x) {
  const within = (at, side) => Math.min(Math.max(at, 0), side - 1);
  const at = (row, column) => data[within(row, rows) * columns + within(column, columns)];
  const [row, column] = [Math.floor(y - 0.5), Math.floor(x - 0.5)];
  const [down, across] = [y - 0.5 - row, x - 0.5 - column];
  const along = (line) => at(line, column) * (1 - across) + at(line, column + 1) * across;
  const value = along(row) * (1 - down) + along(row + 1) * down;
  return Number.isNaN(value) ? at(Math.floor(y), Math.floor(x)) : value;
}

/** {length, unit, points, name}: a point is [distance, value], about one for each position. */
function profileOf({ image, canvas }, { from, to }) {
  const { array, pixel, tags } = image;
  const [start, end] = [from, to].map((at) => at.map((share, axis) => share * array.shape[axis]));
  const positions = Math.hypot(end[0] - start[0], end[1] - start[1]);
  const [length, steps] = [positions * (pixel?.size ?? 1), Math.max(Math.round(positions), 1)];
  const points = Array.from({ length: array.shape.length === 2 ? steps + 1 : 0 }, (_, step) => {
    const [y, x] = start.map((at, axis) => at + ((end[axis] - at) * step) / steps);
    return [(length * step) / steps, valueAt(array, y, x)];
  });
  const name = [canvas.ariaLabel, image.unit, ...tags].filter(Boolean).join(", ");
  return { length, unit: pixel?.unit ?? "px", points, name };
}

function plot(canvas, profiles) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const values = profiles.flatMap(({ points }) => points.map(([, v]) => v).filter(Number.isFinite));
  if (!values.length) return;
  const context = canvas.getContext("2d");
  const { color, fontFamily, fontSize } = getComputedStyle(canvas);
  const font = `${fontSize} ${fontFamily}`;
  const letter = Number.parseFloat(fontSize);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  // Lengths in nm and in positions have no common axis, so each then fills the plot.
  const alike = profiles.every(({ unit }) => unit === profiles[0].unit);
  const longest = Math.max(...profiles.map(({ length }) => length));
  const [left, right, top, bottom] = [
    5 * letter,
    width - 2.5 * letter,
    letter / 2,
    height - 1.5 * letter,
  ];
  context.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(context, { font, fillStyle: color, textAlign: "right", textBaseline: "middle" });
  context.fillText(number(high, 4), left - letter / 2, top);
  context.fillText(number(low, 4), left - letter / 2, bottom);
  const tick = roundDown(longest / 4);
  context.textAlign = "center";
  for (let at = 0; alike && tick > 0 && at <= longest; at += tick) {
    const x = left + (at / longest) * (right - left);
    context.fillText(`${number(at)} ${profiles[0].unit}`, x, bottom + letter);
    context.fillRect(x, bottom, 1, letter / 3);
  }
  context.fillRect(left, bottom, right - left, 0.5);
  profiles.forEach(({ points, length }, index) => {
    Object.assign(context, {
      strokeStyle: COLOURS[index],
      lineWidth: letter / 8,
      lineCap: "round",
    });
    context.beginPath();
    points.forEach(([distance, value], step) => {
      const x = left + ((right - left) * distance) / ((alike ? longest : length) || 1);
      const y = bottom - ((bottom - top) * (value - low)) / (high - low || 1);
      if (!Number.isFinite(points[step - 1]?.[1])) context.moveTo(x - 0.5, y); // a gap stays a gap
      context.lineTo(x, y);
    });
    context.stroke();
  });
}

function csv(profiles) {
  const header = profiles.flatMap(({ unit, name }) => [`distance_${unit}`, `"${name}"`]);
  const count = Math.max(...profiles.map(({ points }) => points.length));
  const cell = (value) => (Number.isFinite(value) ? Number(value.toPrecision(7)) : "");
  const rows = Array.from({ length: count }, (_, step) =>
    profiles.flatMap(({ points }) => (points[step] ?? [null, null]).map(cell)),
  );
  return new Blob([[header, ...rows].map((row) => `${row}\n`).join("")], { type: "text/csv" });
}

/** `pictures` share one field. `plotted(line)` gives those whose values are wanted. */
export function startRuler(button, root, pictures, plotted) {
  const [{ field }] = pictures;
  const [words, canvas] = [el("output"), el("canvas", { role: "img", ariaLabel: "Line profile" })];
  const save = el("button", { type: "button", className: "quiet" }, "Save as CSV");
  root.className = "profile";
  root.append(el("p", {}, words, save), canvas);
  let profiles = [];
  const show = () => {
    if (root.hidden) return;
    const measured = field.line ? plotted(field.line).filter(({ image }) => image) : [];
    profiles = measured.map((picture) => profileOf(picture, field.line));
    setText(words, profiles.length ? "" : INVITATION);
    profiles.forEach(({ length, unit, name }, index) => {
      const entry = el("span", {}, el("b", {}, `${number(length)} ${unit}`), ` ${name}`);
      entry.style.color = COLOURS[index];
      words.append(entry);
    });
    save.hidden = !profiles.some(({ points }) => points.length);
    plot(canvas, profiles);
  };
  button.addEventListener("click", () => {
    field.measuring = !field.measuring;
    button.ariaPressed = String(field.measuring);
    root.hidden = !field.measuring;
    field.setLine(null);
  });
  save.addEventListener("click", () => saveBlob(csv(profiles), "profile.csv"));
  field.addEventListener("line", show);
  new ResizeObserver(show).observe(root);
  for (const picture of pictures) picture.onChange = show;
}
