// The plan's form. Editing it exposes nothing.

import { link, post } from "./api.js";
import { beam, linkTo, refreshBeam } from "./beam.js";
import { $, el, fill, remembered, setText } from "./dom.js";
import { exposeOnce, onDeliberatePress } from "./expose.js";
import { number, shape } from "./format.js";
import { clearErrors, fieldsOf, readForm, sentence, showError } from "./forms.js";
import { markPreviewStale, showPreview } from "./preview.js";
import { coalesced, debounced } from "./timing.js";

const TYPING_MS = 150;
const DEFAULT_SCAN = [256, 256];
const OF_THE_DETECTOR = /^plan\.(readout|sensor|optics|faults|scan\.(shape|dwell_ms))/;
const STOP_RULES = ["stop.psnr_db", "stop.fluence_e_nm2", "stop.seconds"];

const form = $("#plan-form");
const field = (name) => form.elements[name];
const saved = remembered("localStorage", "plan");
const chosen = () => beam.detectors.find(({ name }) => name === field("plan.detector").value);
const valueKey = (input) => (input.type === "checkbox" ? "checked" : "value");
let described = null;
let pressed = false; // since the last edit: a late preview must not wipe out why Start was refused

function readRequest() {
  const { endless, ...request } = readForm(form);
  request.plan.readout ??= {}; // left out, it would mean the detector's own reduction
  return endless ? { ...request, repeats: "until-cancelled" } : request;
}

const preview = coalesced(async () => {
  if (!chosen() || $("#plan").hidden) return;
  try {
    const request = readRequest();
    const plan = await post("v1/plans", request.plan).catch((error) => {
      for (const fault of error.faults) fault.field = fault.field.replace(/^(plan\.)?/, "plan.");
      throw error;
    });
    if (!pressed) clearErrors(form);
    await showPreview(plan, request);
  } catch (error) {
    markPreviewStale();
    showError(form, error);
  }
});
const previewSoon = debounced(preview, TYPING_MS);

/** Switches off the fields that others make meaningless. */
function applyDependencies() {
  const hasRule = STOP_RULES.some((name) => field(name).value.trim());
  if (hasRule) field("plan.scan.order").value = "progressive";
  for (const option of field("plan.scan.order").options) {
    option.disabled = hasRule && option.value !== "progressive";
  }
  field("stop.image").disabled = !field("stop.psnr_db").value.trim();
  field("plan.scan.ratio").disabled = field("plan.scan.pattern").value === "full";
  field("repeats").disabled = field("endless").checked;
}

function takeDefaultsOf(detector) {
  const { factor, binning, band } = detector.readout;
  const [rows, columns] = detector.scan_shape ?? DEFAULT_SCAN;
  const defaults = {
    "plan.scan.shape.0": rows,
    "plan.scan.shape.1": columns,
    "plan.readout.factor": factor,
    "plan.readout.binning": binning,
    "plan.readout.band.0": band?.[0],
    "plan.readout.band.1": band?.[1],
  };
  for (const input of fieldsOf(form).filter(({ name }) => OF_THE_DETECTOR.test(name))) {
    input.value = defaults[input.name] ?? "";
  }
}

// A saved plan fits only the detector that it was made for, as that was then.
const signature = ({ name, sensor, scan_shape }) => JSON.stringify([name, sensor, scan_shape]);

function restore() {
  const { detector, values } = saved.get() ?? {};
  const same = beam.detectors.find((each) => signature(each) === detector);
  field("plan.detector").value = same?.name ?? "simulated";
  if (!same) return;
  for (const input of fieldsOf(form).filter(({ name }) => name in values)) {
    input[valueKey(input)] = values[input.name];
    const changed =
      input.type === "checkbox" ? input.checked : input.matches("input") && input.value;
    if (changed) input.closest("details")?.setAttribute("open", ""); // nothing set stays hidden
  }
  described = detector;
}

function save() {
  const values = fieldsOf(form).map((input) => [input.name, input[valueKey(input)]]);
  saved.set({ detector: described, values: Object.fromEntries(values) });
}

function describe(detector) {
  const sensor = detector.sensor && `${shape(detector.sensor)} pixels`;
  const handOver = detector.hand_over && "your own software moves the beam";
  const notes = [detector.description, sensor, handOver].filter(Boolean);
  setText($("#detector-note"), notes.map(sentence).join(" "));
  $("#sensor").hidden = $("#sensor").disabled = Boolean(detector.sensor);
  $("#faults-section").hidden = $("#faults").disabled = !detector.simulates_faults;
  const known = { "plan.scan.dwell_ms": detector.dwell_ms };
  for (const [name, value] of Object.entries(detector.optics)) known[`plan.optics.${name}`] = value;
  for (const [name, value] of Object.entries(known).filter(([name]) => field(name))) {
    field(name).placeholder = value === null ? "unknown" : number(value, 4);
  }
  $("#start").disabled = detector.busy || !detector.connected;
  setText($("#start"), startLabel(detector));
  if (!detector.connected) setText($("#detector-note"), sentence(detector.problem ?? ""));
}

function startLabel({ connected, busy, simulated, hand_over }) {
  if (!connected) return "The detector is not connected";
  if (busy) return "The detector is busy";
  if (simulated) return "Start simulation";
  return hand_over ? "Arm the detector" : "Start exposure";
}

function onDetectors() {
  const select = field("plan.detector");
  const before = select.value;
  const names = beam.detectors.map(({ name }) => name);
  fill(select, names, (name) => el("option", { value: name }, name));
  if (!names.includes(before)) restore();
  else if (select.value !== before) select.value = before;
  const detector = chosen();
  const changed = signature(detector) !== described;
  if (changed) takeDefaultsOf(detector);
  described = signature(detector);
  describe(detector);
  applyDependencies();
  if (changed || !before) preview();
}

export function startPlan() {
  beam.addEventListener("change", onDetectors);
  link.addEventListener("back", preview);
  form.addEventListener("input", () => {
    if (!chosen()) return;
    pressed = false;
    onDetectors();
    save();
    previewSoon();
  });
  onDeliberatePress($("#start"), async () => {
    pressed = true;
    const status = await exposeOnce("v1/acquisitions", readRequest());
    pressed = false;
    location.hash = linkTo(status.id);
    refreshBeam();
  });
}

export const openPlan = preview;
