// Pan, zoom and choosing a position, by pointer and by keyboard.

export const CLICK_SLOP_PX = 4;
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const ZOOMS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 0 };

/** `begin(event)` returns the drag's {move, end}. */
export function onDrag(picture, begin) {
  const { canvas } = picture;
  let drag = null;
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button || !picture.content) return;
    canvas.setPointerCapture(event.pointerId);
    drag = begin(event);
  });
  canvas.addEventListener("pointermove", (event) => picture.content && drag?.move(event));
  canvas.addEventListener("pointerup", (event) => picture.content && drag?.end?.(event));
  canvas.addEventListener("lostpointercapture", () => {
    drag = null;
  });
}

/** `tool(start)` takes the place of panning, for which Shift is then held. */
export function navigable(picture, tool) {
  const { canvas } = picture;
  onDrag(picture, (start) => {
    if (start.shiftKey) return panOrChoose(picture, start);
    return tool?.(start) ?? (picture.view.measuring ? drawLine : panOrChoose)(picture, start);
  });
  canvas.addEventListener(
    "wheel",
    (event) => {
      if (!picture.content) return;
      event.preventDefault();
      const { x, y } = picture.locate(event);
      const { rows, columns } = picture.placement;
      const pixels = event.deltaY * (event.deltaMode ? 33 : 1);
      picture.view.zoomBy(2 ** (-pixels / 300), x / columns, y / rows);
    },
    { passive: false },
  );
  canvas.addEventListener("keydown", (event) => {
    if (!picture.content || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) step(picture, ARROWS[event.key], event.shiftKey ? 10 : 1);
    else if (event.key in ZOOMS) picture.view.zoomBy(ZOOMS[event.key]);
    else if (event.key === "Enter" && picture.view.measuring) markEnd(picture);
    else return;
    event.preventDefault();
  });
}

function panOrChoose(picture, start) {
  const { view } = picture;
  const { x, y } = view;
  let moved = false;
  return {
    move(event) {
      const [dx, dy] = [event.clientX - start.clientX, event.clientY - start.clientY];
      moved ||= Math.hypot(dx, dy) > CLICK_SLOP_PX;
      const { rows, columns, scale } = picture.placement;
      if (moved) view.moveTo(x - dx / (columns * scale), y - dy / (rows * scale));
    },
    end(event) {
      const at = picture.locate(event);
      const { rows, columns } = picture.placement;
      const inside = at.x >= 0 && at.x < columns && at.y >= 0 && at.y < rows;
      if (!moved && inside) view.choose([Math.floor(at.y), Math.floor(at.x)]);
    },
  };
}

/** A pointer's place as [y, x] fractions of the field, and no further out than its edge. */
export function inField(picture, event) {
  const [{ x, y }, { rows, columns }] = [picture.locate(event), picture.placement];
  return [y / rows, x / columns].map((share) => Math.min(Math.max(share, 0), 1));
}

function drawLine(picture, start) {
  const from = inField(picture, start);
  return { move: (event) => picture.view.setLine({ from, to: inField(picture, event), picture }) };
}

/** The chosen position becomes the line's end, and the end before it becomes its start. */
function markEnd(picture) {
  const { view, placement } = picture;
  if (!view.position) return;
  const to = [placement.rows, placement.columns].map((n, axis) => (view.position[axis] + 0.5) / n);
  view.setLine({ from: view.line?.to ?? to, to, picture });
}

/** Moves the chosen position, and keeps it in sight. */
function step({ view, placement: { rows, columns } }, direction, stride) {
  const from = view.position ?? [Math.floor(view.y * rows), Math.floor(view.x * columns)];
  const [row, column] = [rows, columns].map((side, axis) =>
    Math.min(Math.max(from[axis] + stride * direction[axis], 0), side - 1),
  );
  view.choose([row, column]);
  view.moveTo((column + 0.5) / columns, (row + 0.5) / rows);
}
