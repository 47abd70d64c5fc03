// Survey, then steer: the second exposure of a plan that was started as one.

import { acquisitionPath, request } from "./api.js";
import { beam, isRunning, refreshBeam } from "./beam.js";
import { current } from "./current.js";
import { $, setText } from "./dom.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { count } from "./format.js";
import { clearErrors, showError } from "./forms.js";
import { coalesced } from "./timing.js";

const form = $("#steer");
const isDue = ({ state, reserved }) => state === "complete" && reserved > 0;

/** The service spends a reserve once at the most. */
const steer = (id) => exposeOnce(`${acquisitionPath(id)}/extend`, { steer: true });

/**
 * Only the tab in which Start was pressed steers by itself, and it asks only once. After a reload,
 * a refusal or a lost connection the specimen may have moved, so then it takes another press.
 */
export function steerAfter(status) {
  if (status.reserved) beam.survey = status;
}

const advance = coalesced(async () => {
  const { survey } = beam;
  if (!survey) return;
  try {
    const status = await request(acquisitionPath(survey.id));
    if (status.reserved && isRunning(status)) return;
    if (isDue(status)) await steer(survey.id);
  } catch (error) {
    if (survey.id === current.id) showError(form, error);
  }
  if (beam.survey === survey) beam.survey = null;
  refreshBeam();
  current.set({});
});

function show() {
  const { status } = current;
  form.hidden = !isDue(status) || beam.survey?.id === status.id;
  setText(form.elements.expose, `Steer the remaining ${count(status.reserved)}`);
}

export function startSteering() {
  beam.addEventListener("change", advance);
  current.on("open", () => clearErrors(form));
  current.on("change", show);
  onDeliberatePress(form.elements.expose, () => steer(current.id));
}
