// What is exposing just now, whoever started it, and the Stop button.

import { acquisitionPath, link, post, request } from "./api.js";
import { $, setText } from "./dom.js";
import { sentence } from "./forms.js";
import { coalesced } from "./timing.js";

const POLL_MS = 1000;
const PATIENCE_MS = 8000;

export const isExposing = (status) => ["armed", "acquiring"].includes(status.state);
export const isRunning = (status) => isExposing(status) || status.state === "reconstructing";
/** A scan generator moves a real beam, even beside the simulated camera. */
export const hasBeam = ({ simulated, scanner }) => !simulated || Boolean(scanner);
export const linkTo = (id) => `#/acquisitions/${encodeURIComponent(id)}`;

/** Announces "change" after each look at the detectors. `survey` is one that this tab will steer. */
export const beam = Object.assign(new EventTarget(), { detectors: [], target: null, survey: null });
let watched = null;
const AS_LISTED = ["plan", "fluence"];

export const refreshBeam = coalesced(async () => {
  try {
    beam.detectors = await request("v1/detectors", { timeoutMs: PATIENCE_MS });
  } catch {
    return; // the banner or the sign-in dialog says why
  }
  render();
  beam.dispatchEvent(new Event("change"));
});

/** Tells Stop about the acquisition on screen, whose events come sooner than the next poll. */
export function watch(status) {
  const changed = ["state", "beam_may_be_on", "reserved"].some(
    (key) => status?.[key] !== watched?.[key],
  );
  watched = status;
  if (changed) refreshBeam();
  render();
}

/** Stop acts on the acquisition on screen; failing that, on a real beam before a simulated one. */
function chooseTarget() {
  if (watched && isExposing(watched)) return watched;
  const busy = beam.detectors.filter(
    ({ acquisition }) => acquisition && acquisition !== watched?.id,
  );
  const detector = busy.find(hasBeam) ?? busy[0];
  // Between a survey and its steering nothing exposes, but Stop must still call the rest off.
  if (!detector) return beam.survey ?? (watched?.reserved ? watched : null);
  return { id: detector.acquisition, detector: detector.name, simulated: detector.simulated };
}

const detectorOf = ({ detector }) => beam.detectors.find(({ name }) => name === detector);

function render() {
  const [before, target] = [beam.target, chooseTarget()];
  beam.target = target;
  if (before && before.id !== target?.id) remindOfOwnGenerator(before);
  const busy = beam.detectors.some(({ acquisition }) => acquisition === target?.id);
  const between = target?.reserved && !busy && !(target === watched && isExposing(watched));
  const isReal = target && hasBeam(detectorOf(target) ?? target);
  const exposing = isReal ? `Exposing on ${target.detector}` : "Simulating";
  const doing = between ? "Surveyed, not yet steered" : exposing;
  const alarms = beam.detectors.filter((one) => one.beam_may_be_on).map((one) => one.problem);
  if (!alarms.length && watched?.beam_may_be_on) alarms.push(watched.warnings[0]);
  setText($("#beam-alarm"), alarms.join(" "));
  $("#beam-alarm").hidden = !alarms.length;
  const inDoubt = alarms.length > 0 || !$("#beam-reminder").hidden;
  const idle = inDoubt ? "The beam may be on" : "Nothing is being exposed";
  const text = target ? `● ${doing}` : idle;
  setText($("#beam"), link.up ? text : "Beam state unknown");
  const mayBeOn = inDoubt || Boolean(isReal);
  $("#top").classList.toggle("exposing", mayBeOn);
  document.title = mayBeOn ? "● The beam may be on · sparse4d" : "sparse4d";
  if (target) $("#beam").href = linkTo(target.id);
  else $("#beam").removeAttribute("href");
  $("#stop").disabled = !target;
  if (!target) setText($("#stop-error"), "");
}

/** The service cannot stop a beam that the user's own software moves, nor see that it is off. */
async function remindOfOwnGenerator({ id, detector, simulated }) {
  if (simulated || !detectorOf({ detector })?.hand_over) return;
  const status = await request(acquisitionPath(id)).catch(() => null);
  if (status && (isExposing(status) || AS_LISTED.includes(status.ended_by))) return;
  const advice = "Stop your scan generator, and blank the beam.";
  setText(
    $("#beam-reminder span"),
    `The scan on ${detector} ended early. The beam may be on. ${advice}`,
  );
  $("#beam-reminder").hidden = false;
  render();
}

async function stop() {
  if (beam.survey?.id === beam.target.id) beam.survey = null; // even if the request is lost
  try {
    await post(`${acquisitionPath(beam.target.id)}/cancel`, null, {
      priority: "high",
      timeoutMs: PATIENCE_MS,
    });
    setText($("#stop-error"), "");
  } catch (error) {
    setText($("#stop-error"), `Not stopped. ${sentence(error.message)} Blank the beam by hand.`);
  }
  refreshBeam();
}

export function startBeam() {
  $("#stop").addEventListener("click", stop);
  $("#beam-reminder button").addEventListener("click", () => {
    $("#beam-reminder").hidden = true;
    render();
  });
  addEventListener("keydown", (event) => {
    if (!event.altKey || event.ctrlKey || event.code !== "KeyS") return;
    event.preventDefault();
    if (beam.target && !event.repeat) stop();
  });
  link.addEventListener("lost", render);
  setInterval(refreshBeam, POLL_MS);
  return refreshBeam();
}
