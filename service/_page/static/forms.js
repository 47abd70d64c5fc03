// A field's name is its path in the request, so the service's errors find their way back to it.

import { ApiError } from "./api.js";
import { $, el } from "./dom.js";
import { parseNumber } from "./format.js";

export const fieldsOf = (form) => [...form.querySelectorAll("input[name], select[name]")];

/** Returns the nested values of the fields that are filled in, or throws an ApiError. */
export function readForm(form) {
  const values = {};
  const faults = [];
  const fields = fieldsOf(form).filter((field) => !field.matches(":disabled"));
  for (const field of fields) {
    try {
      const value = readField(field);
      if (value !== null) setPath(values, field.name.split("."), value);
    } catch (error) {
      faults.push({ field: field.name, message: error.message });
    }
  }
  if (faults.length) throw new ApiError("", 422, faults);
  return values;
}

function readField(field) {
  if (field.type === "checkbox") return field.checked;
  const text = field.value.trim();
  if (!text) {
    const partners = field.closest(".pair")?.querySelectorAll("input") ?? [];
    if (field.required) throw new RangeError("Fill this in.");
    if ([...partners].some((other) => other.value.trim())) throw new RangeError("Fill in both.");
    return null;
  }
  if (field.dataset.boolean !== undefined) return text === "true";
  if (field.dataset.number === undefined) return text;
  if (!field.dataset.number) return parseNumber(text);
  const value = parseNumber(text.replace(/%$/, ""));
  if (field.dataset.number === "share") return value / 100; // a percentage that may be 0
  if (!(value > 0 && value <= 100)) throw new RangeError("Enter more than 0 and at most 100.");
  return value / 100;
}

function setPath(target, [key, ...rest], value) {
  if (rest.length) {
    // Two digits name an aberration, not a place in a list.
    target[key] ??= /^\d$/.test(rest[0]) ? [] : {};
    setPath(target[key], rest, value);
  } else {
    target[key] = value;
  }
}

const isGroup = (value) => value?.constructor === Object;

/** The reverse of `readForm`. Returns the nested values for which the form has no field. */
export function writeForm(form, values, prefix = "") {
  const [fields, rest] = [fieldsOf(form), {}];
  for (const [key, value] of Object.entries(values)) {
    if (value === null) continue;
    const path = prefix + key;
    const field = fields.find(({ name }) => name === path);
    if (field?.type === "checkbox") field.checked = value;
    else if (field)
      field.value = field.dataset.number ? Number((100 * value).toPrecision(15)) : value;
    else if (fields.some(({ name }) => name.startsWith(`${path}.`))) {
      const inner = writeForm(form, value, `${path}.`);
      if (isGroup(value) && Object.keys(inner).length) rest[key] = inner;
    } else rest[key] = value;
  }
  return rest;
}

/** Nested values, with `over` winning where both have one. */
export function merged(under, over) {
  if (!isGroup(under) || !isGroup(over)) return over;
  const joined = Object.entries(over).map(([key, value]) => [key, merged(under[key], value)]);
  return { ...under, ...Object.fromEntries(joined) };
}

/** [path, value] for each of the nested values. A list counts as one value. */
export const leavesOf = (values, prefix = "") =>
  Object.entries(values).flatMap(([key, value]) =>
    isGroup(value) ? leavesOf(value, `${prefix}${key}.`) : [[prefix + key, value]],
  );

export function clearErrors(form) {
  for (const note of form.querySelectorAll(".error:not([data-general])")) note.remove();
  for (const field of form.querySelectorAll("[aria-invalid]")) {
    field.removeAttribute("aria-invalid");
    field.removeAttribute("aria-describedby");
  }
  $("[data-general]", form).textContent = "";
}

/** Shows each fault beside its field, and what has no field at the form's foot. */
export function showError(form, error, prefix = "") {
  if (!(error instanceof ApiError)) throw error;
  clearErrors(form);
  const unplaced = error.faults.length ? [] : [error.message];
  for (const { field: path, message } of error.faults) {
    const field = fieldAt(form, prefix + path);
    if (field) showBeside(field, message);
    else unplaced.push(message);
  }
  $("[data-general]", form).textContent = unplaced.map(sentence).join(" ");
}

function fieldAt(form, path) {
  const usable = fieldsOf(form).filter((field) => !field.matches(":disabled"));
  return usable.find(({ name }) => name === path || name.startsWith(`${path}.`));
}

function showBeside(field, message) {
  const id = `error-${field.form.getAttribute("id")}-${field.name}`;
  const note = el("p", { className: "error wide", id, role: "alert" }, sentence(message));
  // Under the row that holds the field, so that a long message has the form's whole width.
  const cell = field.closest(".fields > *");
  const next = cell.nextElementSibling;
  field.closest("details")?.setAttribute("open", "");
  (next && next.offsetLeft > cell.offsetLeft ? next : cell).after(note);
  field.setAttribute("aria-invalid", "true");
  field.setAttribute("aria-describedby", id);
}

export const sentence = (text) =>
  text.charAt(0).toUpperCase() + text.slice(1) + (/[^.!?…]$/.test(text) ? "." : "");

/** Runs `job`, and shows in the form what the user or the service got wrong. */
export async function attempt(form, job) {
  try {
    await job();
    clearErrors(form);
  } catch (error) {
    showError(form, error);
  }
}
