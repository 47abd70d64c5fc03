// What is exposing just now, whoever started it, and the Stop button.

import { acquisitionPath, link, post, request } from "./api.js";
import { $, setText } from "./dom.js";
import { sentence } from "./forms.js";
import { coalesced } from "./timing.js";

const POLL_MS = 1000;
const PATIENCE_MS = 8000;

export const isExposing = (status) => ["armed", "acquiring"].includes(status.state);
export const isRunning = (status) => isExposing(status) || status.state === "reconstructing";
export const linkTo = (id) => `#/acquisitions/${encodeURIComponent(id)}`;

/** Announces "change" after each look at the detectors. */
export const beam = Object.assign(new EventTarget(), { detectors: [], target: null });
let watched = null;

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
  const changed = ["state", "beam_may_be_on"].some((key) => status?.[key] !== watched?.[key]);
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
  const detector = busy.find(({ simulated }) => !simulated) ?? busy[0];
  if (!detector) return null;
  return { id: detector.acquisition, detector: detector.name, simulated: detector.simulated };
}

function render() {
  beam.target = chooseTarget();
  const { target } = beam;
  const doing = target?.simulated ? "Simulating" : `Exposing on ${target?.detector}`;
  const alarms = beam.detectors.filter((one) => one.beam_may_be_on).map((one) => one.problem);
  if (!alarms.length && watched?.beam_may_be_on) alarms.push(watched.warnings[0]);
  setText($("#beam-alarm"), alarms.join(" "));
  $("#beam-alarm").hidden = !alarms.length;
  const idle = alarms.length ? "The beam may be on" : "Nothing is being exposed";
  const text = target ? `● ${doing}` : idle;
  setText($("#beam"), link.up ? text : "Beam state unknown");
  if (target) $("#beam").href = linkTo(target.id);
  else $("#beam").removeAttribute("href");
  $("#stop").disabled = !target;
  if (!target) setText($("#stop-error"), "");
}

async function stop() {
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
  addEventListener("keydown", (event) => {
    if (!event.altKey || event.ctrlKey || event.code !== "KeyS") return;
    event.preventDefault();
    if (beam.target && !event.repeat) stop();
  });
  link.addEventListener("lost", render);
  setInterval(refreshBeam, POLL_MS);
  return refreshBeam();
}
