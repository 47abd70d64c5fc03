// Polygons that are drawn on a picture of a scan's grid. Their corners are (row, column).

import { CLICK_SLOP_PX, inField, navigable } from "./gestures.js";
import { outline, Picture } from "./picture.js";
import { View } from "./view.js";

const GRIP_PX = 9;
const COLOURS = { region: "#7ce0a0", avoid: "#ff7b6e" };

export class Drawing {
  picture = new Picture(new View(), "Draw here");
  #polygons = { region: [], avoid: [] };
  /** {kind, corners}: the polygon that is being drawn. From its third corner on, it counts. */
  #draft = null;
  #kind;
  #onChange;

  /** `kind()` says what is drawn next. `onChange` is given {region, avoid}. */
  constructor(kind, onChange) {
    [this.#kind, this.#onChange] = [kind, onChange];
    const { picture } = this;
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

  finish() {
    this.#polygons = this.polygons;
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

  /** {region, avoid}, as they are on screen. */
  get polygons() {
    const { kind, corners = [] } = this.#draft ?? {};
    const all = structuredClone(this.#polygons);
    if (corners.length > 2) all[kind].push([...corners]);
    return all;
  }

  #changed() {
    this.picture.draw();
    this.#onChange?.(this.polygons);
  }

  #cornerAt(event) {
    const inPositions = (share, axis) => share * this.picture.content.array.shape[axis] - 0.5;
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
}
