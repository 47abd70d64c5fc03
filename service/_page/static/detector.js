// The virtual detector that is dragged over the mean pattern. It is sized in sensor pixels.

import { ApiError } from "./api.js";
import { current } from "./current.js";
import { $ } from "./dom.js";
import { attempt, clearErrors, readForm } from "./forms.js";
import { onDrag } from "./gestures.js";
import { reveal } from "./panels.js";
import { mean, pitchOf } from "./patterns.js";
import { outline } from "./picture.js";
import { coalesced, debounced } from "./timing.js";

const NAME = "dragged";
const GRIP_PX = 6;
const REST_MS = 120; // each request is stored as a reconstruction, so wait for the hand to pause
const form = $("#detector");
let own = null; // {inner, outer, offset}, once the user has moved it

/** Where the user has it, or had it before a reload, or else a disc in the bright field. */
function shown() {
  const stored = current.reconstruction?.settings.virtual_detectors.find(
    ({ name }) => name === NAME,
  );
  const radius = current.status.calibration.disc_radius_px ?? mean.content.readout.sensor[1] / 4;
  const { inner, outer, offset } =
    own ??
    (stored?.unit === "px" ? stored : { inner: 0, outer: tenths(radius / 2), offset: [0, 0] });
  return { inner, outer, offset };
}

const tenths = (value) => Math.round(10 * value) / 10;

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
  const [{ inner, outer, offset }, { pitch, x, y }] = [shown(), geometry()];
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
  const { inner, outer, offset } = shown();
  const values = { inner, outer, "offset.0": offset[0], "offset.1": offset[1] };
  for (const [name, value] of Object.entries(values)) form.elements[name].value = value;
}

/** A pointer's offset (y, x) from the optical axis. */
function offsetOf(event) {
  const [at, { pitch, x, y }] = [mean.locate(event), geometry()];
  return [(at.y - y) * pitch, (at.x - x) * pitch];
}

function beginDrag(start) {
  const [from, grabbed] = [shown(), offsetOf(start)];
  const radiusAt = (at) => Math.hypot(at[0] - from.offset[0], at[1] - from.offset[1]);
  const grip = Math.min((GRIP_PX / mean.placement.scale) * geometry().pitch, from.outer / 3);
  const near = (radius) => Math.abs(radiusAt(grabbed) - radius) < grip;
  return {
    move(event) {
      const at = offsetOf(event);
      const radius = tenths(radiusAt(at));
      if (near(from.outer)) place({ ...from, outer: Math.max(radius, from.inner + 1) });
      else if (from.inner && near(from.inner)) {
        place({ ...from, inner: Math.max(Math.min(radius, from.outer - 1), 0) });
      } else
        place({ ...from, offset: at.map((to, i) => tenths(from.offset[i] + to - grabbed[i])) });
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
    const detector = { name: NAME, unit: "px", ...own };
    const others = before.filter(({ name }) => name !== NAME);
    await current.reconstruct({ virtual_detectors: [...others, detector] });
    reveal(NAME);
  }),
);
const sendSoon = debounced(send, REST_MS);

function takeTyped() {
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
  form.addEventListener("change", () => attempt(form, takeTyped));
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
