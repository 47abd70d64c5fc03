import { TAGS } from "./catalogue.js";
import { paint } from "./colours.js";
import { $, el, fill, setText, tag } from "./dom.js";
import { number } from "./format.js";
import { Legend } from "./legend.js";

// Blue, which no grey image holds, so that a gap is never taken for a low value.
const NO_VALUE = "#101b2b";
export const MARK = "#7fe3f5";
const INSET_PX = 8;

export const scanPixel = (stepNm) => (stepNm ? { size: stepNm, unit: "nm" } : null);

/** An array on screen, with its labels, scale bar and legend. */
export class Picture {
  root = $("#picture").content.firstElementChild.cloneNode(true);
  canvas = $(".stage canvas", this.root);
  legend = new Legend($(".legend", this.root), () => this.#colour());
  /**
   * {array, style, tags, unit, trust, pixel: {size, unit}}, or null. A `key` replaces the colour bar,
   * and `describe(position)` the value at the chosen position.
   */
  content = null;
  /** Draws on top, in the array's own coordinates. It is given the size of a screen pixel there. */
  decorate = null;
  #bitmap = el("canvas");
  #pixels = null;
  #listening = null;
  #size = { width: 0, height: 0 };
  #lettering = 1; // lines grow with the letters on a large screen

  constructor(view, title) {
    this.setView(view);
    this.setTitle(title);
    this.clear("");
    new ResizeObserver(([{ contentRect }]) => {
      this.#size = contentRect;
      this.#lettering = Number.parseFloat(getComputedStyle(document.documentElement).fontSize) / 16;
      this.canvas.width = Math.round(contentRect.width * devicePixelRatio);
      this.canvas.height = Math.round(contentRect.height * devicePixelRatio);
      this.draw();
    }).observe($(".stage", this.root));
  }

  setView(view) {
    if (view === this.view) return;
    this.view = view;
    this.#listening?.abort();
    this.#listening = new AbortController();
    const { signal } = this.#listening;
    for (const type of ["move", "choose", "line"]) {
      view.addEventListener(type, () => this.draw(), { signal });
    }
    view.addEventListener("contrast", () => this.#colour(), { signal });
  }

  setTitle(title) {
    this.canvas.ariaLabel = title;
    const name = $("span.name", this.root);
    if (name) setText(name, title);
  }

  /** Pixels and tags change together, so that a tag never stands over other data. */
  show(content) {
    this.content = content;
    this.#label(content.tags ?? [], "");
    this.#colour();
  }

  clear(why) {
    this.content = null;
    this.#label([], why);
    this.legend.clear();
    this.draw();
  }

  /** Where the array lies on the canvas, in CSS pixels. */
  get placement() {
    const [rows, columns] = this.content.array.shape;
    const { width, height } = this.#size;
    const scale = Math.min(width / columns, height / rows) * this.view.zoom;
    const edge = (room, length, centre) =>
      length <= room
        ? (room - length) / 2
        : Math.min(Math.max(room / 2 - centre * length, room - length), 0);
    const left = edge(width, columns * scale, this.view.x);
    const top = edge(height, rows * scale, this.view.y);
    return { rows, columns, scale, left, top };
  }

  /** A pointer's place in the array, whose pixel (0, 0) reaches from 0 to 1. */
  locate({ clientX, clientY }) {
    const box = this.canvas.getBoundingClientRect();
    const { scale, left, top } = this.placement;
    return { x: (clientX - box.left - left) / scale, y: (clientY - box.top - top) / scale };
  }

  draw() {
    const context = this.canvas.getContext("2d");
    context.reset();
    this.#annotate();
    if (!this.content || !this.#size.width) return;
    const { rows, columns, scale, left, top } = this.placement;
    context.scale(devicePixelRatio, devicePixelRatio);
    context.transform(scale, 0, 0, scale, left, top);
    context.fillStyle = NO_VALUE;
    context.fillRect(0, 0, columns, rows);
    // Enlarged pixels stay square: smoothing would paint values that nobody measured.
    context.imageSmoothingEnabled = scale * devicePixelRatio < 1;
    context.imageSmoothingQuality = scale * devicePixelRatio < 0.5 ? "medium" : "low";
    context.drawImage(this.#bitmap, 0, 0);
    const screenPixel = this.#lettering / scale;
    this.decorate?.(context, screenPixel);
    if (this.view.line) drawLine(context, this.view.line, [rows, columns], screenPixel);
    if (this.view.position) drawMark(context, this.view.position, screenPixel);
  }

  #label(tags, why) {
    fill($(".tags", this.root), tags, (name) => tag(...TAGS[name]));
    setText($(".absent", this.root), why);
    setText($(".trust", this.root), this.content?.trust ?? "");
  }

  #colour() {
    if (!this.content) return;
    const range = this.legend.show(this.content, this.view.clip);
    const [height, width] = this.content.array.shape;
    if (this.#pixels?.width !== width || this.#pixels.height !== height) {
      this.#pixels = new ImageData(width, height);
      Object.assign(this.#bitmap, { width, height });
    }
    paint(this.#pixels, this.content.array, this.content.style, range);
    this.#bitmap.getContext("2d").putImageData(this.#pixels, 0, 0);
    this.draw();
  }

  #annotate() {
    const [bar, value] = [$(".scale-bar", this.root), $(".value", this.root)];
    if (!this.content || !this.#size.width) {
      bar.textContent = value.textContent = "";
      return;
    }
    const { columns, scale, left, top } = this.placement;
    const { size, unit } = this.content.pixel ?? { size: 1, unit: "px" };
    const longest = Math.max(0.3 * Math.min(columns * scale, this.#size.width), 80);
    const length = roundDown((longest / scale) * size);
    setText(bar, `${number(length)} ${unit}`);
    bar.style.setProperty("--length", `${(length / size) * scale}px`);
    const { style } = $(".stage", this.root);
    style.setProperty("--inset-x", `${Math.max(left, 0) + INSET_PX}px`);
    style.setProperty("--inset-y", `${Math.max(top, 0) + INSET_PX}px`);
    setText(value, this.#valueAtPosition());
  }

  #valueAtPosition() {
    const { data, shape } = this.content.array;
    if (!this.view.position || shape.length === 3) return "";
    if (this.content.describe) return this.content.describe(this.view.position);
    const value = data[this.view.position[0] * shape[1] + this.view.position[1]];
    return Number.isFinite(value) ? number(value, 4) : "no value";
  }
}

/** The largest of 1, 2, 5, 10, 20, … that is not above `value`. */
export function roundDown(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([5, 2].find((step) => step * decade <= value) ?? 1);
}

function drawMark(context, [row, column], screenPixel) {
  const half = Math.max(0.5, 4 * screenPixel);
  context.beginPath();
  context.rect(column + 0.5 - half, row + 0.5 - half, 2 * half, 2 * half);
  outline(context, screenPixel);
}

function drawLine(context, { from, to }, [rows, columns], screenPixel) {
  const [[x0, y0], [x1, y1]] = [from, to].map(([y, x]) => [x * columns, y * rows]);
  context.beginPath();
  context.arc(x0, y0, 2.5 * screenPixel, 0, 2 * Math.PI); // where the profile begins
  context.moveTo(x0, y0);
  context.lineTo(x1, y1);
  outline(context, screenPixel);
}

/** Strokes the current path so that it shows on light and on dark. */
export function outline(context, screenPixel, mark = MARK) {
  for (const [colour, width] of [
    ["#000a", 3.5],
    [mark, 1.5],
  ]) {
    context.strokeStyle = colour;
    context.lineWidth = width * screenPixel;
    context.stroke();
  }
}
