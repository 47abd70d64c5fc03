// The fields of the optics, for a plan and for a correction afterwards.

import { el, option } from "./dom.js";
import { number } from "./format.js";
import { fieldsOf } from "./forms.js";

// A name, its label, and for a pair the names of its halves.
const FIELDS = [
  ["voltage_kv", "Voltage, kV"],
  ["semiangle_mrad", "Semi-angle, mrad"],
  ["scan_step_nm", "Scan step, nm"],
  ["probe_current_pa", "Current, pA"],
  ["detector_pixel_mrad", "Pixel, mrad"],
  ["defocus_nm", "Defocus, nm"],
  ["rotation_deg", "Rotation, °"],
  ["flip", "Flip y"],
];
const RARER_FIELDS = [
  ["centre", "Centre, px", ["row", "column"]],
  ["disc_radius_px", "Disc radius, px"],
  ["aberrations.12", "Astigmatism, nm, °", ["size", "angle"]],
  ["aberrations.21", "Coma, nm, °", ["size", "angle"]],
  ["aberrations.23", "Three-fold, nm, °", ["size", "angle"]],
  ["aberrations.30.0", "Spherical, nm"],
  ["lag_frames", "Coil lag, frames"],
  ["thickness_nm", "Thickness, nm"],
];
const FLIPS = { "": "unknown", false: "no", true: "yes" };

function numberInput(name, ariaLabel = null) {
  const input = el("input", { name, ariaLabel });
  input.dataset.number = "";
  return input;
}

function cell(path, label, halves) {
  if (halves) {
    const inputs = halves.map((half, index) =>
      numberInput(`${path}.${index}`, `${label}: ${half}`),
    );
    const group = { className: "pair", role: "group", ariaLabel: label };
    return el("div", group, el("span", {}, label), ...inputs);
  }
  if (!path.endsWith(".flip")) return el("label", {}, label, numberInput(path));
  const options = Object.entries(FLIPS).map(([value, text]) => option(value, text));
  const select = el("select", { name: path }, ...options);
  select.dataset.boolean = "";
  return el("label", {}, label, select);
}

export function opticsFields(prefix, except = []) {
  const cells = (fields) =>
    fields
      .filter(([name]) => !except.includes(name))
      .map(([name, ...rest]) => cell(`${prefix}.${name}`, ...rest));
  const rarer = el("div", { className: "fields" }, ...cells(RARER_FIELDS));
  const summary = el("summary", {}, "Centre, aberrations and more");
  return [...cells(FIELDS), el("details", { className: "wide" }, summary, rarer)];
}

/** Shows in grey what applies while a field is empty. */
export function suggest(form, values, prefix = "") {
  for (const field of fieldsOf(form).filter(({ name }) => name.startsWith(prefix))) {
    const path = field.name.slice(prefix.length);
    if (!prefix && !(path in values)) continue;
    const value = values[path] ?? path.split(".").reduce((group, key) => group?.[key], values);
    if (field.options) field.options[0].text = value == null ? "unknown" : `(${FLIPS[value]})`;
    else field.placeholder = value != null ? number(value, 4) : /\.\d$/.test(path) ? "" : "unknown";
  }
}

/** Spherical aberration has no angle to type, but is stored with one. */
export function wholeOptics(optics) {
  if (optics.aberrations?.[30]) optics.aberrations[30][1] ??= 0;
  return optics;
}
