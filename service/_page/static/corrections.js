// Other images from the same frames: corrected optics, or another method.

import { current } from "./current.js";
import { $ } from "./dom.js";
import { attempt, clearErrors, merged, readForm, writeForm } from "./forms.js";
import { opticsFields, suggest, wholeOptics } from "./optics.js";

const [opticsForm, methodForm] = [$("#corrections"), $("#method")];
let edited = false;
let written = null;
let withoutField = {};

/** An emptied field becomes null, so that its value is taken from the data again. */
function typedOptics() {
  const declared = current.reconstruction.optics;
  const typed = wholeOptics(merged(withoutField, readForm(opticsForm)).optics ?? {});
  // A rotation alone would mean no flip, and a flip goes with the rotation that it belonged to.
  if ("rotation_deg" in typed) typed.flip ??= current.status.calibration.flip;
  else if (declared.rotation_deg !== null && typed.flip === declared.flip) typed.flip = null;
  return Object.fromEntries(Object.keys(declared).map((name) => [name, typed[name] ?? null]));
}

function turned() {
  const optics = typedOptics();
  const { calibration } = current.status;
  const angle = optics.rotation_deg ?? Number((calibration.rotation_deg ?? 0).toFixed(2));
  const rotation_deg = Number((angle > 0 ? angle - 180 : angle + 180).toPrecision(12));
  return { ...optics, rotation_deg, flip: optics.flip ?? calibration.flip };
}

function correct(optics) {
  return attempt(opticsForm, async () => {
    if (!current.reconstruction) return;
    await current.reconstruct({ optics: optics() });
    edited = false;
    show();
  });
}

function show() {
  const { status, reconstruction } = current;
  suggest(opticsForm, status.calibration, "optics.");
  if (!reconstruction) return;
  methodForm.elements.method.value = current.method;
  if (edited || written === reconstruction.id) return;
  written = reconstruction.id;
  opticsForm.reset();
  withoutField = writeForm(opticsForm, { optics: reconstruction.optics });
}

export function startCorrections() {
  opticsForm.prepend(...opticsFields("optics"));
  current.on("open", () => {
    [edited, written] = [false, null];
    opticsForm.reset();
    [opticsForm, methodForm].forEach(clearErrors);
  });
  current.on("change", show);
  opticsForm.addEventListener("input", () => {
    edited = true;
  });
  opticsForm.addEventListener("submit", (event) => {
    event.preventDefault();
    correct(typedOptics);
  });
  opticsForm.elements.turn.addEventListener("click", () => correct(turned));
  methodForm.addEventListener("change", async () => {
    await attempt(methodForm, () => current.reconstruct(readForm(methodForm)));
    if (current.status) show(); // a method that was refused must not stay in the menu
  });
}
