// The diffraction pattern at the chosen position, and the mean of those measured.

import { getArray, request } from "./api.js";
import { isRunning } from "./beam.js";
import { originOf, PATTERN, tagsOf } from "./catalogue.js";
import { current } from "./current.js";
import { $ } from "./dom.js";
import { sentence } from "./forms.js";
import { navigable } from "./gestures.js";
import { Picture } from "./picture.js";
import { View } from "./view.js";

const INVITATION = "Click a position in an image, or move there with the arrow keys.";

const single = new Picture(new View(), "Pattern");
/** Its content also has the plan's `readout`, which places the frame on the sensor. */
export const mean = new Picture(new View(), "Mean");
let readout = null;

const tags = (origin) => tagsOf(origin, current.status.simulated);

export const pitchOf = ({ rows, columns, binning }) =>
  [columns, rows].map((starts) => starts[1] - starts[0]).find(Number.isFinite) ?? binning;

async function loadPattern(where) {
  const { plan, calibration } = current.status;
  const url = current.url(`patterns/${where}.npy`);
  if (readout?.plan !== plan) readout = { plan, ...(await request(`v1/plans/${plan}/readout`)) };
  const content = { readout, array: await getArray(url), style: PATTERN };
  const [pitch, mrad] = [pitchOf(content.readout), calibration.detector_pixel_mrad];
  return { ...content, pixel: { size: pitch * (mrad ?? 1), unit: mrad ? "mrad" : "px" } };
}

async function loadSingle() {
  const { position } = current.view;
  if (!position || !current.status.images.length) return () => clearSingle(INVITATION);
  const content = await loadPattern(position.join());
  const origin = originOf("pattern", content.array.headers.get("X-Pattern-Source"));
  const measured = origin === "measured";
  return () => {
    single.setTitle(position.join(", "));
    if (!measured && current.measuredOnly) single.clear("This position was not measured.");
    else if (content.array.data.every(Number.isNaN)) single.clear("There is no estimate here.");
    else single.show({ ...content, tags: tags(origin) });
  };
}

function clearSingle(why) {
  single.setTitle("Pattern");
  single.clear(why);
}

async function loadMean() {
  if (!current.status.images.length) return () => mean.clear("No frames yet.");
  const content = await loadPattern("mean");
  return () => mean.show({ ...content, tags: tags("measured") });
}

async function chooseNearestMeasured() {
  const { data, shape } = await getArray(current.url("images/sampled.npy"));
  const [row, column] = current.view.position ?? shape.map((side) => side / 2);
  let [nearest, least] = [null, Infinity];
  data.forEach((visited, index) => {
    if (!(visited > 0)) return;
    const position = [Math.floor(index / shape[1]), index % shape[1]];
    const distance = Math.hypot(position[0] - row, position[1] - column);
    if (distance < least) [nearest, least] = [position, distance];
  });
  current.view.choose(nearest);
}

export function startPatterns() {
  $("#pattern").append(single.root);
  $("#mean-pattern").append(mean.root);
  navigable(single);
  current.on("open", () => {
    clearSingle(INVITATION);
    mean.clear("No frames yet.");
  });
  current.on("change", () => {
    $("#nearest").disabled = !current.status.images.includes("sampled");
  });
  const onError = (error) => clearSingle(sentence(error.message));
  // A pattern from a growing scan costs the worker a recovery, so it does not follow revisions.
  const age = () => (isRunning(current.status) ? [current.pass, "live"] : current.version);
  const wanted = () =>
    [age(), current.status.images.length > 0, current.view.position, current.measuredOnly].join();
  current.view.addEventListener("choose", current.keep(wanted, loadSingle, onError));
  // A mean changes little until its frames have doubled, and the images need the time.
  const meanAge = () => {
    const { shown_pass, frames_used } = current.status;
    return [age(), shown_pass, Math.floor(Math.log2(frames_used))].join();
  };
  current.keep(meanAge, loadMean, (error) => mean.clear(sentence(error.message)));
  $("#nearest").addEventListener("click", () => chooseNearestMeasured().catch(onError));
}
