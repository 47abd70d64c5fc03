// Visiting more positions of a scan that has ended.

import { ApiError } from "./api.js";
import { readBackdrop, showBackdrop } from "./backdrop.js";
import { current } from "./current.js";
import { $, setText } from "./dom.js";
import { Drawing } from "./drawing.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { fluences, percent } from "./format.js";
import { attempt, clearErrors, readForm } from "./forms.js";

const [section, form] = [$("#extend-section"), $("#extend")];
const drawing = new Drawing(() => "region");
const isConfined = () => form.elements.region.checked;

function readRequest() {
  const { region: confined, ...asked } = readForm(form);
  if (!confined) return asked;
  const { region } = drawing.polygons;
  if (region.length) return { ...asked, region };
  throw new ApiError("", 422, [{ field: "region", message: "Draw the region first." }]);
}

function describeCost({ fluence_e_nm2, visited_fraction }) {
  const { ratio, steer } = readForm(form);
  const share = isConfined()
    ? `Visits another ${percent(ratio)} of the region`
    : `Makes ${percent(visited_fraction + ratio)} in all`;
  if (fluence_e_nm2 === null || !visited_fraction) return share;
  const more = fluences((fluence_e_nm2 * ratio) / visited_fraction);
  return `${share}, for another ${more}${isConfined() ? " there" : ""}${steer ? " on average" : ""}`;
}

function show() {
  const { state, passes, dose, reserved } = current.status;
  const ended = ["complete", "incomplete", "cancelled"].includes(state);
  section.hidden = !ended || reserved > 0 || passes.planned !== 1 || dose.visited_fraction >= 1;
  const draws = isConfined() && section.open && !section.hidden;
  $("#images").classList.toggle("drawing", draws);
  $("#extend-undo").hidden = !draws;
  let cost = "";
  try {
    cost = `${describeCost(dose)}. No position is visited twice.`;
  } catch {
    // Pressing the button says what is wrong with the field.
  }
  setText($("#extend-cost"), cost);
}

async function showImage() {
  const { id, scan_shape, calibration } = current.status;
  const backdrop = await readBackdrop(id);
  if (id !== current.id) return;
  const grid = { shape: scan_shape, step: calibration.scan_step_nm };
  const key = "Drag for a rectangle. For a polygon click its corners, and then the first again.";
  showBackdrop(drawing.picture, backdrop, grid, key);
}

/** A region is for one exposure of one acquisition. */
function close() {
  section.open = form.elements.region.checked = false;
  drawing.setPolygons({});
  drawing.picture.clear("");
  drawing.picture.view.fit();
  clearErrors(form);
}

export function startExtension() {
  drawing.picture.root.id = "extend-drawing";
  $("#panels").after(drawing.picture.root);
  current.on("open", close);
  current.on("change", show);
  section.addEventListener("toggle", () => current.status && show());
  form.addEventListener("input", show);
  form.elements.region.addEventListener("change", () => isConfined() && attempt(form, showImage));
  $("#extend-undo").addEventListener("click", () => drawing.undo());
  onDeliberatePress(form.elements.expose, async () => {
    await exposeOnce(`${current.path}/extend`, readRequest());
    close();
  });
}
