// The microscope's faults: what was found of each, and the switches for their corrections.

import { current } from "./current.js";
import { $, fillTerms, setText } from "./dom.js";
import { number, percent } from "./format.js";
import { attempt, clearErrors, sentence } from "./forms.js";

const LENS_TERMS = { 12: "Astigmatism", 21: "Coma", 23: "Three-fold", 30: "Spherical" };
const form = $("#correct");
const switches = [...form.elements.correct];
const pair = (values, unit) => `${values.map((value) => number(value)).join(", ")} ${unit}`;

export const lensRows = (aberrations, source = "") =>
  Object.entries(aberrations).map(([term, [size, angle]]) => [
    LENS_TERMS[term] ?? `C${term}`,
    `${number(size)} nm${term.endsWith("0") ? "" : ` at ${angle.toFixed(0)}°`}${source}`,
  ]);

export function showFaults(calibration) {
  const { sources, measured, unchecked, drift_nm } = calibration;
  const row = (fault, name, format) => {
    if (calibration[name]) return `${format(calibration[name])} (${sources[name]})`;
    if (fault in unchecked) return "not checked";
    return sources[name] && `none (${sources[name]})`;
  };
  fillTerms($("#found-faults"), [
    ["Defocus", row("lens", "defocus_nm", (size) => `${number(size)} nm`)],
    ["Defocus seen", "defocus_nm" in measured && `${number(measured.defocus_nm)} nm`],
    ...lensRows(calibration.aberrations ?? {}, ` (${sources.aberrations})`),
    ["Drift y, x", row("drift", "drift_px", (px) => pair(drift_nm ?? px, drift_nm ? "nm" : "px"))],
    ["From pass 0", row(null, "pass_offset_px", (offset) => pair(offset, "px"))],
    ["Coil lag", row("lag", "lag_frames", (frames) => `${number(frames, 2)} frames`)],
    ["Current, RMS", row("current", "current_rms", percent)],
  ]);
  const reasons = Object.entries(unchecked).map(([fault, why]) => sentence(`${fault}: ${why}`));
  setText($("#unchecked"), reasons.join(" "));
  $("#unchecked-section").hidden = !reasons.length;
}

export function startFaults() {
  let asking = 0; // while a request is on its way, the switches show what it asks for
  const show = () => {
    const chosen = current.reconstruction?.settings.correct;
    if (!chosen || asking) return;
    for (const input of switches) input.checked = chosen.includes(input.value);
  };
  current.on("open", () => clearErrors(form));
  current.on("change", show);
  form.addEventListener("change", async () => {
    const correct = switches.filter(({ checked }) => checked).map(({ value }) => value);
    asking += 1;
    await attempt(form, () => current.reconstruct({ correct }));
    asking -= 1;
    show();
  });
}
