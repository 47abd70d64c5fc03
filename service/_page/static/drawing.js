// Polygons that are drawn on an earlier image. Their corners are (row, column) of the planned scan.

import { acquisitionPath, getImages, request } from "./api.js";
import { originOf, styleOf, tagsOf } from "./catalogue.js";
import { $, el, setText } from "./dom.js";
import { number, shape, titleOf } from "./format.js";
import { sentence } from "./forms.js";
import { CLICK_SLOP_PX, inField, navigable } from "./gestures.js";
import { outline, Picture, scanPixel } from "./picture.js";
import { View } from "./view.js";

const LISTED = 30;
const GRIP_PX = 9;
const BACKGROUNDS = ["laadf", "laadf_disc", "phase", "bf"];
const COLOURS = { region: "#7ce0a0", avoid: "#ff7b6e" };

export class Drawing {
  picture = new Picture(new View(), "Draw here");
  #polygons = { region: [], avoid: [] };
  /** {kind, corners}: the polygon that is being drawn. From its third corner on, it counts. */
  #draft = null;
  #grid = null;
  #earlier = null;
  #wanted = null;
  #kind;
  #onChange;

  /** `kind()` says what is drawn next. `onChange` is given {region, avoid}. */
  constructor(kind, onChange) {
    [this.#kind, this.#onChange] = [kind, onChange];
    const { picture } = this;
    picture.root.id = "drawing";
    picture.decorate = (context, screenPixel) => this.#draw(context, screenPixel);
    navigable(picture, (start) => this.#begin(start));
    picture.canvas.addEventListener("keydown", ({ key }) => {
      if (key === "Enter" && picture.view.position) this.#addCorner(picture.view.position);
      if (key === "Escape") this.finish();
    });
  }

  setPolygons({ region, avoid }) {
    this.#polygons = { region: [...(region ?? [])], avoid: [...(avoid ?? [])] };
    this.#draft = null;
    this.picture.draw();
  }

  setGrid(grid) {
    this.#grid = grid;
    this.picture.view.choose(null);
    this.#showBackground();
  }

  /** Offers the recent acquisitions, and at first takes the newest. */
  async listImages(select) {
    const page = await request(`v1/acquisitions?limit=${LISTED}`).catch(() => ({ items: [] }));
    const usable = page.items.filter(({ images }) => BACKGROUNDS.some((n) => images.includes(n)));
    const options = usable.map((status) => el("option", { value: status.id }, titleOf(status)));
    const kept = this.#wanted === "" || usable.some(({ id }) => id === this.#wanted);
    select.replaceChildren(...options, el("option", { value: "" }, "An empty grid"));
    if (kept) select.value = this.#wanted;
    this.useImage(select.value);
  }

  async useImage(id) {
    this.#wanted = id;
    const earlier = id && (await readImage(id).catch(({ message }) => ({ failure: message })));
    if (id !== this.#wanted) return;
    this.#earlier = earlier;
    this.#showBackground();
  }

  finish() {
    this.#polygons = this.#all();
    this.#draft = null;
    this.picture.draw();
  }

  /** Takes back the last corner, or else the last polygon of the chosen kind. */
  undo() {
    if (!this.#draft) this.#polygons[this.#kind()].pop();
    else if (this.#draft.corners.length > 1) this.#draft.corners.pop();
    else this.#draft = null;
    this.#changed();
  }

  #all() {
    const { kind, corners = [] } = this.#draft ?? {};
    const all = structuredClone(this.#polygons);
    if (corners.length > 2) all[kind].push([...corners]);
    return all;
  }

  #changed() {
    this.picture.draw();
    this.#onChange(this.#all());
  }

  #cornerAt(event) {
    const inPositions = (share, axis) => share * this.#grid.shape[axis] - 0.5;
    return inField(this.picture, event).map((...at) => Math.round(10 * inPositions(...at)) / 10);
  }

  /** A drag makes a rectangle, and a click a corner. */
  #begin(start) {
    const [top, left] = this.#cornerAt(start);
    let dragged = false;
    return {
      move: (event) => {
        const moved = Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY);
        if (!dragged && moved <= CLICK_SLOP_PX) return;
        if (!dragged) this.finish();
        dragged = true;
        const [bottom, right] = this.#cornerAt(event);
        const corners = [
          [top, left],
          [top, right],
          [bottom, right],
          [bottom, left],
        ];
        this.#draft = bottom !== top && right !== left ? { kind: this.#kind(), corners } : null;
        this.picture.draw();
      },
      end: () => {
        if (!dragged) return this.#addCorner([top, left]);
        this.finish();
        this.#changed();
      },
    };
  }

  /** Meeting the first corner or the last, as a double click does, ends the polygon. */
  #addCorner(corner) {
    this.#draft ??= { kind: this.#kind(), corners: [] };
    const { corners } = this.#draft;
    const reach = GRIP_PX / this.picture.placement.scale;
    const meets = (other) =>
      other && Math.hypot(other[0] - corner[0], other[1] - corner[1]) < reach;
    if (!meets(corners[0]) && !meets(corners.at(-1))) corners.push(corner);
    else if (corners.length > 2) this.finish();
    this.#changed();
  }

  #draw(context, screenPixel) {
    const trace = (kind, corners) => {
      context.beginPath();
      for (const [row, column] of corners) context.lineTo(column + 0.5, row + 0.5);
      context.closePath();
      context.fillStyle = `${COLOURS[kind]}38`;
      context.fill("evenodd");
      outline(context, screenPixel, COLOURS[kind]);
    };
    for (const [kind, polygons] of Object.entries(this.#polygons)) {
      for (const corners of polygons) trace(kind, corners);
    }
    if (!this.#draft) return;
    trace(this.#draft.kind, this.#draft.corners);
    for (const [row, column] of this.#draft.corners) {
      context.beginPath();
      context.arc(column + 0.5, row + 0.5, 3 * screenPixel, 0, 2 * Math.PI);
      outline(context, screenPixel, COLOURS[this.#draft.kind]);
    }
  }

  #showBackground() {
    const [grid, earlier] = [this.#grid, this.#earlier];
    if (!grid) return;
    const { array, name = "dose", tags } = earlier || {};
    this.picture.setTitle(array ? `Draw on the earlier ${styleOf(name).title}` : "Draw here");
    this.picture.show({
      array: stretched(array ?? { data: [Number.NaN], shape: [1, 1] }, grid.shape),
      style: styleOf(name),
      pixel: scanPixel(grid.step),
      key: "green: region, red: never exposed",
      tags,
    });
    setText(
      $("#where-misfit"),
      earlier?.failure ? sentence(earlier.failure) : misfit(earlier, grid),
    );
  }
}

async function readImage(id) {
  const path = acquisitionPath(id);
  const status = await request(path);
  const name = BACKGROUNDS.find((each) => status.images.includes(each));
  const { arrays, report } = await getImages(`${path}/images.npz?names=${name}`);
  const tags = tagsOf(originOf(name, report.sources[name]), status.simulated);
  return { name, tags, array: arrays.get(name), step: report.calibration.scan_step_nm };
}

function stretched({ data, shape: from }, to) {
  const nearest = (at, axis) => Math.floor(((at + 0.5) * from[axis]) / to[axis]);
  const values = new Float32Array(to[0] * to[1]).map(
    (_, at) => data[nearest(Math.floor(at / to[1]), 0) * from[1] + nearest(at % to[1], 1)],
  );
  return { data: values, shape: to };
}

/** An image is taken to show the planned field. Says so where that may be untrue. */
function misfit(earlier, grid) {
  if (!earlier) return "";
  const scans = [{ shape: earlier.array.shape, step: earlier.step }, grid];
  const inNm = scans.every(({ step }) => step);
  const [then, now] = scans.map((scan) =>
    inNm ? `${shape(scan.shape.map((side) => number(side * scan.step)))} nm` : shape(scan.shape),
  );
  if (then === now) return "";
  return `That image covers ${then} and this scan ${now}. It is stretched to fit, so its features may lie elsewhere.`;
}
