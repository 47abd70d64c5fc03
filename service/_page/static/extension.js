// Visiting more positions of a scan that has ended.

import { current } from "./current.js";
import { $, setText } from "./dom.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { fluences, percent } from "./format.js";
import { clearErrors, readForm } from "./forms.js";

const form = $("#extend");

function showExtension() {
  const { state, passes, dose, reserved } = current.status;
  const ended = ["complete", "incomplete", "cancelled"].includes(state);
  $("#extend-section").hidden =
    !ended || reserved > 0 || passes.planned !== 1 || dose.visited_fraction >= 1;
  let cost = "";
  try {
    const { ratio, steer } = readForm(form);
    const known = dose.fluence_e_nm2 !== null && dose.visited_fraction > 0;
    const more = known
      ? `, for another ${fluences((dose.fluence_e_nm2 * ratio) / dose.visited_fraction)}`
      : "";
    cost = `Makes ${percent(dose.visited_fraction + ratio)} in all${more}${more && steer ? " on average" : ""}. No position is visited twice.`;
  } catch {
    // Pressing the button says what is wrong with the field.
  }
  setText($("#extend-cost"), cost);
}

export function startExtension() {
  current.on("open", () => {
    clearErrors(form);
    $("#extend-section").open = false;
  });
  current.on("change", showExtension);
  form.addEventListener("input", showExtension);
  onDeliberatePress(form.elements.expose, async () => {
    await exposeOnce(`${current.path}/extend`, readForm(form));
    $("#extend-section").open = false;
  });
}
