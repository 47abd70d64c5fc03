// The virtual detector that is dragged over the mean pattern. It is drawn in sensor pixels,
// and typed and stored in the unit that the user chose.

import { ApiError } from "./api.js";
import { current } from "./current.js";
import { $ } from "./dom.js";
import { attempt, clearErrors, readForm, writeForm } from "./forms.js";
import { onDrag } from "./gestures.js";
import { reveal } from "./panels.js";
import { mean, pitchOf } from "./patterns.js";
import { outline } from "./picture.js";
import { coalesced, debounced } from "./timing.js";

const NAME = "dragged";
const GRIP_PX = 6;
const REST_MS = 120; // each request is stored as a reconstruction, so wait for the hand to pause
const form = $("#detector");
let own = null; // {unit, inner, outer, offset}, once the user has moved it

/** The sensor pixels to one of each unit. One that the calibration cannot give is null. */
function unitSizes() {
  const { detector_pixel_mrad, disc_radius_px } = current.status.calibration;
  return { mrad: detector_pixel_mrad && 1 / detector_pixel_mrad, disc: disc_radius_px, px: 1 };
}

/** Offsets in mrad and disc radii lie along the scan axes, and those in pixels along the sensor's. */
function axesOf(unit) {
  const { rotation_deg, flip } = unit === "px" ? {} : current.status.calibration;
  const angle = ((rotation_deg ?? 0) * Math.PI) / 180;
  return { cos: Math.cos(angle), sin: Math.sin(angle), mirror: flip ? -1 : 1 };
}

function inPixels({ unit, inner, outer, offset: [y, x] }) {
  const [size, { cos, sin, mirror }] = [unitSizes()[unit], axesOf(unit)];
  const offset = [mirror * (cos * y - sin * x), cos * x + sin * y].map((at) => at * size);
  return { inner: inner * size, outer: outer * size, offset };
}

function inUnit(unit, { inner, outer, offset }) {
  const [size, { cos, sin, mirror }] = [unitSizes()[unit], axesOf(unit)];
  const digits = Math.max(1 + Math.round(Math.log10(size)), 0); // about a tenth of a pixel
  const scaled = (pixels) => Number((pixels / size).toFixed(digits)) + 0;
  const [y, x] = [mirror * offset[0], offset[1]];
  const turned = [cos * y + sin * x, cos * x - sin * y];
  return { unit, inner: scaled(inner), outer: scaled(outer), offset: turned.map(scaled) };
}

/** Where the user has it, or had it before a reload, or else a disc in the bright field. */
function shown() {
  const sizes = unitSizes();
  const stored = current.reconstruction?.settings.virtual_detectors.find(
    ({ name }) => name === NAME,
  );
  const known = [own, stored].find((detector) => detector && sizes[detector.unit]);
  if (known) return known;
  const radius = sizes.disc ?? mean.content.readout.sensor[1] / 4;
  return inUnit(sizes.mrad ? "mrad" : "px", { inner: 0, outer: radius / 2, offset: [0, 0] });
}

/** The optical axis in the frame's own coordinates, and the sensor pixels to one of its pixels. */
function geometry() {
  const { readout } = mean.content;
  const { sensor, rows, columns, binning } = readout;
  const pitch = pitchOf(readout);
  const centre = current.status.calibration.centre ?? sensor.map((side) => (side - 1) / 2);
  const inFrame = (at, first) => (at - first - (binning - 1) / 2) / pitch + 0.5;
  return { pitch, y: inFrame(centre[0], rows[0]), x: inFrame(centre[1], columns[0]) };
}

function draw(context, screenPixel) {
  const [{ inner, outer, offset }, { pitch, x, y }] = [inPixels(shown()), geometry()];
  const centre = [x + offset[1] / pitch, y + offset[0] / pitch];
  const ring = (radius, size = radius) => {
    context.moveTo(centre[0] + radius, centre[1]);
    context.arc(centre[0] + radius - size, centre[1], size, 0, 2 * Math.PI);
  };
  context.beginPath();
  for (const radius of [inner, outer]) ring(radius / pitch);
  context.fillStyle = "#7fe3f540";
  context.fill("evenodd");
  if (!inner) ring(2 * screenPixel);
  outline(context, screenPixel);
  if (!form.contains(document.activeElement) && !$("[aria-invalid]", form)) showValues();
}

function showValues() {
  for (const option of form.elements.unit.options) option.disabled = !unitSizes()[option.value];
  writeForm(form, shown());
}

/** A pointer's offset (y, x) from the optical axis. */
function offsetOf(event) {
  const [at, { pitch, x, y }] = [mean.locate(event), geometry()];
  return [(at.y - y) * pitch, (at.x - x) * pitch];
}

function beginDrag(start) {
  const [from, grabbed] = [inPixels(shown()), offsetOf(start)];
  const drop = (pixels) => place(inUnit(shown().unit, { ...from, ...pixels }));
  const radiusAt = (at) => Math.hypot(at[0] - from.offset[0], at[1] - from.offset[1]);
  const grip = Math.min((GRIP_PX / mean.placement.scale) * geometry().pitch, from.outer / 3);
  const near = (radius) => Math.abs(radiusAt(grabbed) - radius) < grip;
  return {
    move(event) {
      const at = offsetOf(event);
      const radius = radiusAt(at);
      if (near(from.outer)) drop({ outer: Math.max(radius, from.inner + 1) });
      else if (from.inner && near(from.inner)) {
        drop({ inner: Math.max(Math.min(radius, from.outer - 1), 0) });
      } else drop({ offset: at.map((to, i) => from.offset[i] + to - grabbed[i]) });
    },
    end: () => place(shown()),
  };
}

function place(detector) {
  own = detector;
  clearErrors(form);
  showValues();
  mean.draw();
  sendSoon();
}

const send = coalesced(() =>
  attempt(form, async () => {
    if (!own || !current.reconstruction) return;
    const before = current.reconstruction.settings.virtual_detectors;
    const detector = { name: NAME, ...own };
    const others = before.filter(({ name }) => name !== NAME);
    await current.reconstruct({ virtual_detectors: [...others, detector] });
    reveal(NAME);
  }),
);
const sendSoon = debounced(send, REST_MS);

function takeTyped(field) {
  if (field.name === "unit") return mean.content && place(inUnit(field.value, inPixels(shown())));
  const typed = readForm(form);
  const fault = (field, message) => new ApiError("", 422, [{ field, message }]);
  if (typed.inner < 0) throw fault("inner", "A radius cannot be negative.");
  if (typed.outer <= typed.inner) throw fault("outer", "The outer radius must be the larger.");
  if (mean.content) place(typed);
}

export function startDetector() {
  mean.decorate = draw;
  mean.canvas.tabIndex = -1; // the fields below it do the same from the keyboard
  mean.canvas.style.cursor = "move";
  onDrag(mean, beginDrag);
  form.addEventListener("change", ({ target }) => attempt(form, () => takeTyped(target)));
  let drawnFor = null;
  current.on("change", () => {
    if (drawnFor !== current.reconstruction) mean.draw();
    drawnFor = current.reconstruction;
  });
  current.on("open", () => {
    own = null;
    form.reset();
    clearErrors(form);
  });
}
