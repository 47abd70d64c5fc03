// What the plan's form holds: it is kept for each detector, or taken from an earlier acquisition.

import { ApiError, acquisitionPath, request } from "./api.js";
import { beam } from "./beam.js";
import { $, fill, option, remembered, setText } from "./dom.js";
import { parseNumber } from "./format.js";
import { fieldsOf, leavesOf, merged, readForm, writeForm } from "./forms.js";
import { wholeOptics } from "./optics.js";
import { getPlaces, placesInScan, setGrid, setPlaces } from "./where.js";

const DEFAULT_SCAN = [256, 256];
const OF_THE_DETECTOR = /^plan\.(readout|sensor|optics|faults|scan\.(shape|dwell_ms))/;
const LONGEST_SIDE = 4096;
const NEEDED_OPTICS = ["voltage_kv", "semiangle_mrad"];
const STOP_RULES = ["stop.psnr_db", "stop.fluence_e_nm2", "stop.seconds"];

export const form = $("#plan-form");
const field = (name) => form.elements[name];
const saved = remembered("localStorage", "plans");
export const chosen = () =>
  beam.detectors.find(({ name }) => name === field("plan.detector").value);
const valueKey = (input) => (input.type === "checkbox" ? "checked" : "value");
let described = null;
let carried = {}; // what a repeated plan has and the form has no field for

export function readRequest() {
  const { endless, steered, ...body } = merged(carried, readForm(form));
  body.plan.readout ??= {}; // left out, it would mean the detector's own reduction
  Object.assign(body.plan.scan, placesInScan());
  body.plan.optics &&= wholeOptics(body.plan.optics);
  return endless ? { ...body, repeats: "until-cancelled" } : body;
}

/** Switches off the fields that the detector, or other fields, make meaningless. */
function applyDependencies(detector) {
  $("#sensor").hidden = $("#sensor").disabled = Boolean(detector.sensor);
  $("#faults-section").hidden = $("#faults").disabled = !detector.simulates_faults;
  const hasRule = STOP_RULES.some((name) => field(name).value.trim());
  if (hasRule) field("plan.scan.order").value = "progressive";
  for (const order of field("plan.scan.order").options) {
    order.disabled = hasRule && order.value !== "progressive";
  }
  field("stop.image").disabled = !field("stop.psnr_db").value.trim();
  const ownList = "positions" in placesInScan();
  field("plan.scan.pattern").disabled = field("plan.scan.order").disabled = ownList;
  field("plan.scan.ratio").disabled = ownList || field("plan.scan.pattern").value === "full";
  field("plan.survey").disabled = !field("steered").checked;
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

/** Fills the form with the plan that was last made for this detector, or else with its defaults. */
function restore(detector) {
  const plan = saved.get()?.plans[signature(detector)];
  takeDefaultsOf(detector);
  for (const input of fieldsOf(form).filter(({ name }) => name in (plan?.values ?? {}))) {
    if (input.name !== "plan.detector") input[valueKey(input)] = plan.values[input.name];
  }
  carry(plan?.carried ?? {});
  setPlaces(plan?.places ?? {});
  described = signature(detector);
}

/** Nothing that is set stays hidden, and neither do optics that the images will need. */
function unfold({ optics }) {
  for (const input of form.querySelectorAll("details input[name]:enabled")) {
    const isSet = input[valueKey(input)] && !input.name.startsWith("plan.readout");
    if (isSet) input.closest("details").open = true;
  }
  if (NEEDED_OPTICS.some((name) => optics[name] === null)) $("#plan-optics").open = true;
}

export function save() {
  const values = fieldsOf(form).map((input) => [input.name, input[valueKey(input)]]);
  const plan = { values: Object.fromEntries(values), carried, places: getPlaces() };
  saved.set({ detector: chosen().name, plans: { ...saved.get()?.plans, [described]: plan } });
}

export function carry(values) {
  carried = values;
  const names = leavesOf(carried).map(([path]) => path.replace(/^\w+\./, "").replaceAll("_", " "));
  setText($("#carried span"), `Also as in the repeated plan: ${names.join(", ")}.`);
  $("#carried").hidden = !names.length;
}

/** Fills the form from an earlier acquisition. It starts nothing. */
export async function repeat(id) {
  const { repeats, ...earlier } = await request(`${acquisitionPath(id)}/request`);
  const name = earlier.plan.detector ?? "simulated";
  const detector = beam.detectors.find((each) => each.name === name);
  if (!detector) throw new ApiError(`its detector ${name} is no longer configured`, 404);
  // What the detector says of itself stays its own, and is not repeated as the user's word.
  const own = (value, known) => (JSON.stringify(value) === JSON.stringify(known) ? null : value);
  const { plan, reconstruction = {} } = earlier;
  for (const [key, value] of Object.entries(plan.optics ?? {})) {
    plan.optics[key] = own(value, detector.optics[key]);
  }
  if (plan.optics?.rotation_deg != null) plan.optics.flip ??= detector.optics.flip;
  reconstruction.saturation_counts &&= own(
    reconstruction.saturation_counts,
    detector.saturation_counts,
  );
  form.reset();
  field("plan.detector").value = name;
  const series = repeats === "until-cancelled" ? { endless: true } : { repeats: repeats ?? null };
  const { region, avoid, positions, ...scan } = plan.scan;
  carry(
    writeForm(form, { ...earlier, ...series, steered: "survey" in plan, plan: { ...plan, scan } }),
  );
  const grid = {
    shape: scan.shape,
    step: plan.optics?.scan_step_nm ?? detector.optics.scan_step_nm,
  };
  setPlaces({ region, avoid, positions, grid });
  described = signature(detector);
  applyDependencies(detector);
  unfold(detector);
  save();
}

/** Offers the detectors, and fits the form to the chosen one. Returns whether that is a new one. */
export function followDetectors() {
  const select = field("plan.detector");
  const before = select.value;
  const names = beam.detectors.map(({ name }) => name);
  fill(select, names, (name) => option(name, name));
  const wanted = [before, saved.get()?.detector, "simulated"].find((name) => names.includes(name));
  if (wanted && select.value !== wanted) select.value = wanted;
  const detector = chosen();
  const changed = signature(detector) !== described;
  if (changed) restore(detector);
  applyDependencies(detector);
  showGrid(detector);
  if (changed) unfold(detector);
  return changed;
}

/** Taken from the fields, since there is no preview while what is drawn cannot be scanned. */
function showGrid(detector) {
  const typed = (name) => (field(name).value.trim() ? parseNumber(field(name).value) : null);
  try {
    const sides = [0, 1].map((axis) => typed(`plan.scan.shape.${axis}`));
    if (!sides.every((side) => Number.isInteger(side) && side > 0 && side <= LONGEST_SIDE)) return;
    setGrid({
      shape: sides,
      step: typed("plan.optics.scan_step_nm") ?? detector.optics.scan_step_nm,
    });
  } catch (error) {
    if (!(error instanceof RangeError)) throw error; // the preview says what is wrong with the field
  }
}
