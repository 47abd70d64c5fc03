// How far the acquisition has come: its frames, its dose, and what can be downloaded.

import { isExposing } from "./beam.js";
import { current } from "./current.js";
import { $, el, fill, fillTerms, setText } from "./dom.js";
import { downloadLinks } from "./downloads.js";
import { count, fluence, fluencePerA2, number, percent, shape, titleOf } from "./format.js";
import { sentence } from "./forms.js";
import { editNotes } from "./notes.js";

function showProgress() {
  const { status } = current;
  const { frames, dose, passes, state } = status;
  const planned = frames.planned + status.reserved;
  setText($("#title"), titleOf(status));
  setText($("#notes"), status.notes);
  setText($("#state"), state);
  $("#state").dataset.kind = state;
  $("#simulated").hidden = !status.simulated;
  $("#progress").value = state === "reconstructing" ? status.progress : frames.stored / planned;
  setText($("#reason"), explanation(status));
  const some = (value) => value > 0 && count(value);
  const unblanked = dose.unblanked_fluence_e_nm2;
  const saved = dose.saved_fraction > 0 && `${percent(dose.saved_fraction)} of the plan`;
  const faults = Object.entries(status.faults).map(([kind, n]) => [`Rejected: ${kind}`, count(n)]);
  fillTerms($("#facts"), [
    ["Detector", status.detector],
    ["Scan", shape(status.scan_shape)],
    ["Passes", passes.planned !== 1 && passesSoFar(status)],
    ["Frames stored", `${count(frames.stored)} of ${count(planned)}`],
    ["Frames missing", some(frames.missing)],
    ["Exposed twice", some(frames.exposed_again)],
    ...faults,
    [
      "Frame rate",
      isExposing(status) &&
        status.frames_per_second > 0 &&
        `${number(status.frames_per_second)} /s`,
    ],
    ["Visited", percent(dose.visited_fraction)],
    ["Dose so far", dose.fluence_e_nm2 === null ? "unknown" : bothUnits(dose.fluence_e_nm2)],
    ["Dose if never blanked", unblanked > 1.01 * dose.fluence_e_nm2 && bothUnits(unblanked)],
    ["Dose where densest", dose.peak_fluence_e_nm2 && bothUnits(dose.peak_fluence_e_nm2)],
    ["Dose saved", saved],
  ]);
  const pass = current.pass ?? status.shown_pass;
  const offer = [
    status.id,
    status.images,
    !status.fit,
    frames.stored > 0,
    isExposing(status),
    pass,
  ];
  fill($("#downloads"), [offer], () => downloadLinks(status, status.images, pass));
  fill($("#next"), [status.id], (id) => [
    el("a", { href: `#/plan/${id}` }, "Repeat this plan"),
    el("a", { href: `#/compare/${id}` }, "Compare"),
  ]);
}

const bothUnits = (perNm2) => `${fluence(perNm2)}\n${fluencePerA2(perNm2)}`;

function passesSoFar({ passes, state }) {
  const begun = count(passes.current + 1);
  const share = passes.planned === null ? begun : `${begun} of ${count(passes.planned)}`;
  return `${share} ${state === "complete" ? "done" : "begun"}`;
}

function explanation({ state, ready, reason, simulated, reserved }) {
  if (reserved && state !== "armed") {
    return `This is the survey. ${count(reserved)} more positions go where it shows most.`;
  }
  if (state !== "armed") return sentence(reason ?? "");
  return ready && !simulated ? "Armed, and waiting for the first frame." : "Arming the detector…";
}

export function startProgress() {
  $("#edit-notes").addEventListener("click", () => editNotes(current.status));
  current.on("open", () => $("#live .scroll").scrollTo(0, 0));
  current.on("change", showProgress);
}
