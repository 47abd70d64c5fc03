// Changes after the exposure: the rotation and the method, and visiting more positions.

import { request } from "./api.js";
import { current } from "./current.js";
import { $, setText } from "./dom.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { fluence, number, percent } from "./format.js";
import { attempt, clearErrors, readForm, sentence } from "./forms.js";

const POLL_MS = 400;
const UNDER_WAY = ["queued", "reconstructing"];
const [rotationForm, methodForm, extendForm] = ["#corrections", "#method", "#extend"].map((id) =>
  $(id),
);
const rotation = rotationForm.elements["optics.rotation_deg"];
const flip = rotationForm.elements["optics.flip"];
let edited = false;

function correct(optics) {
  return attempt(rotationForm, async () => {
    await current.reconstruct({ optics: optics() });
    edited = false;
  });
}

function turned() {
  const { rotation_deg, flip } = readForm(rotationForm).optics;
  return { rotation_deg: rotation_deg > 0 ? rotation_deg - 180 : rotation_deg + 180, flip };
}

function show() {
  const { status, reconstruction } = current;
  const busy =
    UNDER_WAY.includes(reconstruction?.state) && reconstruction.id !== status.reconstruction;
  if (!edited && !busy) {
    const { rotation_deg } = status.calibration;
    rotation.value = rotation_deg === null ? "" : number(Number(rotation_deg.toFixed(2)), 5);
    flip.checked = Boolean(status.calibration.flip);
  }
  if (reconstruction) methodForm.elements.method.value = reconstruction.settings.method;
  const working = $("#working");
  const failed = reconstruction?.state === "failed";
  working.className = failed ? "error" : "hint";
  if (failed) setText(working, sentence(reconstruction.error ?? "the reconstruction failed"));
  else if (busy) setText(working, `Recomputing, ${Math.round(100 * reconstruction.progress)} %`);
  else
    setText(working, status.method ? `Revision ${status.revision} · method: ${status.method}` : "");
  showExtension();
}

function showExtension() {
  const { state, passes, dose } = current.status;
  const ended = ["complete", "incomplete", "cancelled"].includes(state);
  $("#extend-section").hidden = !ended || passes.planned !== 1 || dose.visited_fraction >= 1;
  let cost = "";
  try {
    const { ratio } = readForm(extendForm);
    const known = dose.fluence_e_nm2 !== null && dose.visited_fraction > 0;
    const more = known
      ? `, for another ${fluence((dose.fluence_e_nm2 * ratio) / dose.visited_fraction)}`
      : "";
    cost = `Makes ${percent(dose.visited_fraction + ratio)} in all${more}. No position is visited twice.`;
  } catch {
    // Pressing the button says what is wrong with the field.
  }
  setText($("#extend-cost"), cost);
}

/** Keeps `current.reconstruction` on the newest one, and follows it while it is under way. */
function followReconstruction() {
  let looks = 0;
  const lookAgain = current.keep(
    () => [current.id, current.status.reconstruction, current.status.state, looks].join(),
    async () => {
      const asked = current.reconstruction;
      const id = Math.max(Number(asked?.id ?? 0), Number(current.status.reconstruction));
      const reconstruction = await request(`${current.path}/reconstructions/${id}`);
      return () => current.reconstruction === asked && current.set({ reconstruction });
    },
  );
  setInterval(() => {
    const { status, reconstruction } = current;
    if ($("#live").hidden || !status) return;
    if (UNDER_WAY.includes(reconstruction?.state) && reconstruction.id !== status.reconstruction) {
      looks += 1;
      lookAgain();
    }
  }, POLL_MS);
}

export function startCorrections() {
  current.on("open", () => {
    edited = false;
    [rotationForm, methodForm, extendForm].forEach(clearErrors);
    $("#extend-section").open = false;
  });
  current.on("change", show);
  followReconstruction();
  rotationForm.addEventListener("input", () => {
    edited = true;
  });
  rotationForm.addEventListener("submit", (event) => {
    event.preventDefault();
    correct(() => readForm(rotationForm).optics);
  });
  const { turn, measure } = rotationForm.elements;
  turn.addEventListener("click", () => correct(turned));
  measure.addEventListener("click", () => correct(() => ({ rotation_deg: null, flip: null })));
  methodForm.addEventListener("change", () =>
    attempt(methodForm, () => current.reconstruct(readForm(methodForm))),
  );
  extendForm.addEventListener("input", showExtension);
  onDeliberatePress(extendForm.elements.expose, async () => {
    await exposeOnce(`${current.path}/extend`, readForm(extendForm));
    $("#extend-section").open = false;
  });
}
