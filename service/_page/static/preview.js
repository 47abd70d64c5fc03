// What a plan would do: its positions, rows and dose, and its cost beside a full scan.

import { getArray, request } from "./api.js";
import { styleOf } from "./catalogue.js";
import { $, el, fillList, setText } from "./dom.js";
import { scanListLinks } from "./downloads.js";
import {
  bytes,
  count,
  duration,
  extent,
  fluence,
  fluencePerA2,
  fluences,
  number,
  percent,
  shape,
} from "./format.js";
import { navigable } from "./gestures.js";
import { Picture, scanPixel } from "./picture.js";
import { View } from "./view.js";

const field = new View();
const positions = new Picture(field, "Positions");
const dose = new Picture(field, "Dose");
const rows = new Picture(new View(), "Sensor rows read");
for (const picture of [positions, rows, dose]) {
  navigable(picture);
  $("#preview-pictures").append(picture.root);
}

export function markPreviewStale() {
  $("#preview").classList.add("stale");
}

export async function showPreview(plan, { repeats = 1, stop }) {
  const path = `v1/plans/${plan.id}`;
  const [mask, doseMap, readout] = await Promise.all([
    getArray(`${path}/positions.npy?form=mask`),
    getArray(`${path}/dose.npy`),
    request(`${path}/readout`),
  ]);
  const { estimate } = plan;
  if (String(positions.content?.array.shape) !== String(mask.shape)) field.choose(null);
  const pixel = scanPixel(plan.optics.scan_step_nm);
  const visited = `${count(estimate.survey_frames ?? estimate.frames)} of ${count(estimate.full_scan_frames)} positions`;
  positions.show({ array: asFloats(mask), style: styleOf("sampled"), pixel, key: visited });
  const unit = estimate.fluence_e_nm2 === null ? "of a full scan" : "e/nm²";
  dose.show({ array: doseMap, style: styleOf("dose"), pixel, unit });
  const read = `${estimate.rows_read} of ${readout.sensor[0]} rows read, ${shape(readout.shape)} kept`;
  rows.show({ array: sensorMask(readout), style: styleOf("sampled"), key: read });
  showCosts(estimate, Number.isInteger(repeats) && repeats > 0 ? repeats : 1, repeats, stop);
  const facts = describeSurvey(estimate) + describeField(plan) + describeJumps(estimate);
  setText($("#plan-facts"), `${facts}Reading fewer detector pixels never lowers the dose.`);
  $("#plan-list").replaceChildren(scanListLinks(path, `plan-${plan.id}`, Boolean(pixel)));
  fillList($("#plan-warnings"), estimate.warnings);
  const warned = estimate.warnings.length;
  setText(
    $("#plan-warned"),
    warned ? `This plan has ${warned} warning${warned > 1 ? "s" : ""}.` : "",
  );
  $("#plan-list").inert = false;
  $("#preview").classList.remove("stale");
}

// One type of array keeps the colouring compiled for it, and ready for a scan's first images.
const asFloats = ({ data, shape }) => ({ data: new Float32Array(data), shape });

function describeSurvey({ frames, survey_frames, peak_fluence_e_nm2 }) {
  if (!survey_frames) return "";
  const peak = peak_fluence_e_nm2 && ` Where they gather, at most ${fluences(peak_fluence_e_nm2)}.`;
  const steered = `${count(frames - survey_frames)} more are steered.${peak ?? ""}`;
  return `The pictures and the list are of the survey's ${count(survey_frames)} positions. ${steered} `;
}

function describeField({ scan, optics }) {
  if (!optics.scan_step_nm) return "";
  return `The field is ${extent(scan.shape, optics.scan_step_nm)}. `;
}

function describeJumps(estimate) {
  if (estimate.longest_jump_px === null) return "";
  const [key, unit] = estimate.longest_jump_nm === null ? ["px", "positions"] : ["nm", "nm"];
  const [typical, longest] = ["typical", "longest"].map((n) => estimate[`${n}_jump_${key}`]);
  return `A typical jump is ${number(typical)} ${unit}, and the longest ${number(longest)}. `;
}

/** Kept pixels are bright, and the rest of their rows dim. */
function sensorMask({ sensor, rows, columns, binning }) {
  const line = new Float32Array(sensor[1]).fill(0.18);
  for (const column of columns) line.fill(0.55, column, column + binning);
  const data = new Float32Array(sensor[0] * sensor[1]);
  for (const first of rows) {
    for (let row = first; row < first + binning; row++) data.set(line, row * sensor[1]);
  }
  return { data, shape: sensor };
}

function showCosts(estimate, passes, repeats, stop) {
  let span = passes > 1 ? ` for ${count(passes)} passes` : "";
  if (repeats === "until-cancelled") span = " for each pass";
  if (stop) span += ", at most";
  const card = (title, name, format, remedy, otherUnit) => {
    const heading = el("span", { className: "hint" }, title + span);
    const [value, full] = [estimate[name], estimate[`full_scan_${name}`]];
    const parts =
      value === null
        ? [el("b", {}, "unknown"), el("span", { className: "hint" }, remedy)]
        : comparison(value * passes, full, format, otherUnit);
    return el("div", { className: "cost" }, heading, ...parts);
  };
  $("#costs").replaceChildren(
    card("Time", "seconds", duration, "Give the dwell."),
    card("Data", "bytes", bytes),
    card(
      "Fluence",
      "fluence_e_nm2",
      fluence,
      "Give the dwell, scan step and probe current.",
      fluencePerA2,
    ),
  );
}

function comparison(value, full, format, otherUnit) {
  const against = `${percent(value / full)} of a full scan's ${format(full)}`;
  return [
    el("b", {}, format(value), el("small", {}, otherUnit?.(value) ?? "")),
    el("progress", { value: value / full, ariaLabel: against }),
    el("span", { className: "hint" }, against),
  ];
}
