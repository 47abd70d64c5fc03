// The view in which a scan is planned and started. Editing the plan exposes nothing.

import { ApiError, link, post } from "./api.js";
import { beam, hasBeam, linkTo, refreshBeam } from "./beam.js";
import { $, setText } from "./dom.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { shape } from "./format.js";
import { clearErrors, sentence, showError } from "./forms.js";
import { opticsFields, suggest } from "./optics.js";
import { carry, chosen, followDetectors, form, readRequest, repeat, save } from "./planform.js";
import { markPreviewStale, showPreview } from "./preview.js";
import { steerAfter } from "./steering.js";
import { coalesced, debounced } from "./timing.js";
import { startWhere } from "./where.js";

const TYPING_MS = 150;
let pressed = false; // since the last edit: a late preview must not wipe out why Start was refused

const preview = coalesced(async () => {
  if (!chosen() || $("#plan").hidden) return;
  try {
    const body = readRequest();
    const plan = await post(`v1/plans?method=${body.reconstruction.method}`, body.plan).catch(
      (error) => {
        for (const fault of error.faults) fault.field = fault.field.replace(/^(plan\.)?/, "plan.");
        throw error;
      },
    );
    if (!pressed) clearErrors(form);
    await showPreview(plan, body);
  } catch (error) {
    markPreviewStale();
    showError(form, error);
  }
});
const previewSoon = debounced(preview, TYPING_MS);

function describe(detector) {
  const sensor = detector.sensor && `${shape(detector.sensor)} pixels`;
  const handOver = detector.hand_over && "your own software moves the beam";
  const equipment = [detector.scanner?.description, detector.microscope?.source];
  const notes = [detector.description, sensor, handOver, ...equipment].filter(Boolean);
  setText($("#detector-note"), notes.map(sentence).join(" "));
  $("#plan-hand-over").hidden = !detector.hand_over || detector.simulated;
  suggest(form, { "plan.scan.dwell_ms": detector.dwell_ms });
  suggest(form, detector.optics, "plan.optics.");
  $("#start").disabled = detector.busy || !detector.connected;
  setText($("#start"), startLabel(detector));
  if (!detector.connected) setText($("#detector-note"), sentence(detector.problem ?? ""));
}

function startLabel(detector) {
  const { connected, busy, hand_over } = detector;
  if (!connected) return "The detector is not connected";
  if (busy) return "The detector is busy";
  if (!hasBeam(detector)) return "Start simulation";
  return hand_over ? "Arm the detector" : "Start exposure";
}

function onDetectors() {
  if (!beam.detectors.length) return; // the service has not answered yet
  const changed = followDetectors();
  describe(chosen());
  if (changed) preview();
}

function onEdit() {
  if (!chosen()) return;
  pressed = false;
  onDetectors();
  save();
  $("#plan-list").inert = true; // its links are to the plan before this edit
  previewSoon();
}

export function startPlan() {
  $("#plan-optics .fields").prepend(...opticsFields("plan.optics", ["scan_step_nm"]));
  beam.addEventListener("change", () => $("#plan").hidden || onDetectors());
  link.addEventListener("back", preview);
  form.addEventListener("input", onEdit);
  startWhere(onEdit);
  $("#carried button").addEventListener("click", () => {
    carry({});
    onEdit();
  });
  onDeliberatePress($("#start"), async () => {
    pressed = true;
    const status = await exposeOnce("v1/acquisitions", readRequest());
    pressed = false;
    steerAfter(status);
    location.hash = linkTo(status.id);
    refreshBeam();
  });
}

/** `id` names an acquisition whose plan is to be repeated. */
export async function openPlan(id) {
  onDetectors();
  if (id) {
    history.replaceState(null, "", "#/plan"); // a reload must not undo later edits
    pressed = false;
    await repeat(id).catch((error) => {
      pressed = true;
      showError(form, new ApiError(`This is not that plan: ${error.message}`));
    });
    onDetectors();
  }
  preview();
}
