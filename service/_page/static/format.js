// Numbers, as they are shown and as they are typed.

const THIN_SPACE = "\u202f";

export const count = (value) => String(value).replace(/\B(?=(\d{3})+$)/g, THIN_SPACE);

export function number(value, digits = 3) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) {
    return Number(value.toPrecision(digits)).toExponential().replace("e+", "e");
  }
  const rounded = Number(value.toPrecision(digits));
  return size >= 1e4 ? count(rounded) : String(rounded);
}

const powerOfTen = (_, power) =>
  `\u00a0×\u00a010${power.replace(/./g, (sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻")}`;

export const percent = (fraction) => `${number(100 * fraction)} %`;
const scientific = (value) => number(value).replace(/e(-?\d+)$/, powerOfTen);
export const fluence = (perNm2) => `${scientific(perNm2)}\u00a0e/nm²`;
export const fluencePerA2 = (perNm2) => `${scientific(perNm2 / 100)}\u00a0e/Å²`;
export const fluences = (perNm2) => `${fluence(perNm2)} (${fluencePerA2(perNm2)})`;
export const shape = ([rows, columns]) => `${rows} × ${columns}`;

/** A scan's sides in nm, or in positions if its step is not known. */
export const extent = (sides, stepNm) =>
  stepNm ? `${shape(sides.map((side) => number(side * stepNm)))} nm` : shape(sides);

export function duration(seconds) {
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(size, 1)) / 3));
  return `${number(size / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const titleOf = (status) => status.label || when(status.created);

const DATES = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
export const when = (time) => DATES.format(new Date(time));

/** Reads a number with a decimal point or comma, or throws what to tell the user. */
export function parseNumber(typed) {
  const text = typed.replace(/\s/g, "").replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new RangeError(`Write ${text.replace(",", "")} or ${text.replace(",", ".")}.`);
  }
  const value = Number(text.replace(",", "."));
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) || !Number.isFinite(value)) {
    throw new RangeError("Enter a number.");
  }
  return value;
}
